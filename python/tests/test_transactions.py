"""Transactions, with two queues for resources."""

import asyncio
import threading

import pytest
from rig import BRIEF, LONG, command, until

import ringbus
import ringbus.asyncio

pytestmark = pytest.mark.config("""
    [transactions]
    path = "transactions.db"
    [queues.inbox]
    path = "inbox.db"
    retry_delay = "0s"
    [queues.outbox]
    path = "outbox.db"
""")


@pytest.fixture
def stored(bus):
    """Takes all that has been committed to the outbox."""

    def stored():
        with ringbus.outside_transaction(), ringbus.connect() as endpoint:
            outbox, texts = endpoint.queue("outbox"), []
            for _ in range(outbox.status().depth):
                with outbox.dequeue() as held:
                    texts.append(held.text)
            return texts

    return stored


@pytest.fixture(params=["blocking", "asyncio"])
def run(request, bus):
    """Runs a test's coroutine on each front. On the blocking one, its `await` does nothing."""

    class Ready:
        """Makes a blocking object look like its twin in `ringbus.asyncio`."""

        def __init__(self, inner):
            self._inner = inner

        def __getattr__(self, name):
            method = getattr(self._inner, name)
            if not callable(method):
                return method
            if name in {"queue", "transaction"}:
                return lambda *arguments, **options: Ready(method(*arguments, **options))

            async def call(*arguments, **options):
                value = method(*arguments, **options)
                return Ready(value) if isinstance(value, ringbus.Held) else value

            return call

        async def __aenter__(self):
            return self._inner.__enter__()

        async def __aexit__(self, *details):
            return self._inner.__exit__(*details)

    async def main(test):
        is_blocking = request.param == "blocking"
        endpoint = Ready(ringbus.connect()) if is_blocking else await ringbus.asyncio.connect()
        async with endpoint:
            await test(endpoint)

    return lambda test: asyncio.run(main(test))


def test_a_block_commits_the_work_of_its_services_at_its_end(server, run, stored):
    @run
    async def _(endpoint):
        async with endpoint.transaction(LONG) as transaction:
            assert ringbus.current_transaction() is transaction
            assert 0 < transaction.time_left <= LONG
            await endpoint.queue("outbox").enqueue("own")
            assert (await endpoint.call("store", "served")).text == transaction.id
            await endpoint.call("store-later", "deferred")
            assert transaction.id in command("transactions").stdout
            assert stored() == []
        assert ringbus.current_transaction() is None
        assert stored() == ["own", "served", "deferred"]
        assert (await endpoint.call("store", "plain")).text == ""
        assert stored() == ["plain"]


def test_an_exception_rolls_back_all_but_what_was_done_outside(server, run, stored):
    @run
    async def _(endpoint):
        with pytest.raises(KeyError):
            async with endpoint.transaction():
                await endpoint.call("store", "lost")
                await endpoint.call("store-later", "lost too")
                with ringbus.outside_transaction():
                    await endpoint.call("store", "audit")
                raise KeyError
        assert stored() == ["audit"]


@pytest.mark.parametrize(
    ("service", "reason"),
    [("refuse", "no such item"), ("crash", "ZeroDivision"), ("veto", "frozen")],
)
def test_a_service_can_keep_it_from_committing(server, run, stored, service, reason):
    @run
    async def _(endpoint):
        with pytest.raises(ringbus.RolledBack, match=reason) as raised:
            async with endpoint.transaction() as transaction:
                await endpoint.call("store", "lost")
                try:
                    await endpoint.call(service)
                except ringbus.Error:
                    assert service != "veto"
                assert reason in transaction.rollback_only
        assert raised.value.outcome is ringbus.Outcome.ANSWERED
        assert stored() == []


def test_a_message_moves_between_queues_exactly_once(run, stored):
    @run
    async def _(endpoint):
        inbox, outbox = endpoint.queue("inbox"), endpoint.queue("outbox")
        await inbox.enqueue("parcel")
        held = await inbox.dequeue()
        with pytest.raises(ringbus.RolledBack, match="not today"):
            async with endpoint.transaction() as transaction, held:
                await outbox.enqueue(held.text)
                transaction.set_rollback_only("not today")
        async with endpoint.transaction(), await inbox.dequeue() as held:
            assert held.envelope.tries == 1
            await outbox.enqueue(held.text)
        assert ((await inbox.status()).depth, stored()) == (0, ["parcel"])


def test_a_block_can_join_the_current_transaction_but_not_nest(run, stored):
    @run
    async def _(endpoint):
        async with endpoint.transaction(join=True):
            await endpoint.queue("outbox").enqueue("its own")
        with pytest.raises(ringbus.RolledBack, match="KeyError"):
            async with endpoint.transaction() as outer:
                with pytest.raises(ringbus.Invalid, match="nest"):
                    async with endpoint.transaction():
                        pass
                with pytest.raises(KeyError):
                    async with endpoint.transaction(join=True) as inner:
                        await endpoint.queue("outbox").enqueue("half")
                        raise KeyError
                assert inner is outer
        assert stored() == ["its own"]


def test_a_transaction_that_times_out_is_rolled_back(run):
    @run
    async def _(endpoint):
        with pytest.raises(ringbus.RolledBack, match="timed out"):
            async with endpoint.transaction(BRIEF) as transaction:
                until(lambda: transaction.time_left == 0)


@pytest.mark.config("")
def test_a_bus_without_a_coordinator_says_what_to_add(run):
    @run
    async def _(endpoint):
        with pytest.raises(ringbus.NoService, match=r"\[transactions\]"):
            async with endpoint.transaction():
                pass


def test_what_runs_during_a_wait_or_on_another_thread_is_no_part_of_it(endpoint, stored):
    def store(message):
        endpoint.queue("outbox").enqueue(message.text)

    def elsewhere():
        ringbus.connect().queue("outbox").enqueue("thread")

    endpoint.advertise("store", store)
    endpoint.subscribe("event", store)
    with pytest.raises(KeyboardInterrupt), endpoint.transaction():
        endpoint.send("store", "one-way")
        endpoint.post("event", "event")
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()
        while endpoint.queue("outbox").status().depth < 3:
            pass
        endpoint.queue("outbox").enqueue("lost")
        raise KeyboardInterrupt
    assert sorted(stored()) == ["event", "one-way", "thread"]


def test_each_task_has_its_own_transaction_and_cancelling_rolls_back(server, stored):
    async def main():
        endpoint, all_stored = await ringbus.asyncio.connect(), asyncio.Barrier(11)

        async def work(number):
            async with endpoint.transaction(LONG):
                await asyncio.gather(*(endpoint.call("store", f"{number}{part}") for part in "ab"))
                await all_stored.wait()
                if number % 2:
                    await asyncio.Future()

        tasks = [asyncio.create_task(work(number)) for number in range(10)]
        await all_stored.wait()
        await asyncio.gather(*tasks[::2])
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        while (await endpoint.queue("outbox").status()).uncommitted_enqueues:
            await asyncio.sleep(0.002)

    asyncio.run(main())
    assert sorted(stored()) == [number + part for number in "02468" for part in "ab"]


def test_the_death_of_the_initiator_rolls_it_back(processes, endpoint, stored):
    endpoint.queue("inbox").enqueue("parcel")
    initiator = processes.python("""
        endpoint = ringbus.connect()
        with endpoint.transaction(None):
            with endpoint.queue("inbox").dequeue() as held:
                endpoint.queue("outbox").enqueue(held)
            print("working")
            input()
    """)
    assert initiator.line() == "working"
    initiator.kill()
    assert (endpoint.queue("inbox").dequeue().text, stored()) == ("parcel", [])


def test_a_forked_child_is_no_part_of_its_parents_transaction(processes, stored):
    process = processes.python("""
        import contextlib, multiprocessing

        def child():
            outbox = ringbus.connect().queue("outbox")
            outbox.enqueue("outside")
            with transaction.scope():
                for use in (outbox.enqueue, transaction.set_rollback_only):
                    try:
                        use("inside")
                    except ringbus.Forked:
                        print("forked")

        endpoint = ringbus.connect()
        with contextlib.suppress(ringbus.RolledBack), endpoint.transaction() as transaction:
            process = multiprocessing.get_context("fork").Process(target=child)
            process.start()
            process.join()
            transaction.set_rollback_only("it has changed its mind")
    """)
    assert process.finish() == "forked\nforked\n"
    assert stored() == ["outside"]
