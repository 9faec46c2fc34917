"""What only the asyncio front has: tasks, their cancellation, and sharing the loop."""

import asyncio
import contextvars
import functools
import gc
import os
import threading
import time

import pytest
from rig import BRIEF, command

import ringbus
from ringbus.asyncio import connect

pytestmark = pytest.mark.usefixtures("bus")


def on_a_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(test(**fixtures))

    return run


async def until(condition):
    while not await condition():
        await asyncio.sleep(0.002)


async def held_calls_are(endpoint, states):
    async def are():
        return (await endpoint.call("unwanted")).json() == states

    await until(are)


@on_a_loop
async def test_thousands_of_calls_need_no_more_threads(server):
    endpoint = await connect()
    threads = len(os.listdir("/proc/self/task"))
    held = [asyncio.create_task(endpoint.call("hold")) for _ in range(2000)]
    await held_calls_are(endpoint, ["wanted"] * 2000)
    assert len(os.listdir("/proc/self/task")) <= threads
    echoes = await asyncio.gather(*(endpoint.call("echo", str(n)) for n in range(5000)))
    assert [reply.text for reply in echoes] == list(map(str, range(5000)))
    await endpoint.call("release")
    assert {reply.text for reply in await asyncio.gather(*held)} == {"released"}


@on_a_loop
async def test_cancelling_a_task_cancels_its_call(server):
    endpoint = await connect()
    task = asyncio.create_task(endpoint.call("hold"))
    await held_calls_are(endpoint, ["wanted"])
    task.cancel()
    await held_calls_are(endpoint, ["Cancelled"])
    assert task.cancelled()


@on_a_loop
async def test_a_handler_hears_that_its_call_is_unwanted():
    endpoint, started, why = await connect(), asyncio.Event(), asyncio.Future()

    async def slow(request):
        started.set()
        why.set_result(await request.unwanted())

    await endpoint.advertise("slow", slow)
    task = asyncio.create_task(endpoint.call("slow"))
    await started.wait()
    task.cancel()
    assert isinstance(await why, ringbus.Cancelled)


@pytest.mark.parametrize(("limit", "most"), [(None, 20), (3, 3)])
@on_a_loop
async def test_handlers_run_concurrently_up_to_their_limit(limit, most):
    endpoint, running, peak, full = await connect(), set(), 0, asyncio.Event()

    async def meet(request):
        nonlocal peak
        running.add(request)
        peak = max(peak, len(running))
        if peak == most:
            full.set()
        await full.wait()
        await asyncio.sleep(0)
        running.remove(request)

    await endpoint.advertise("meet", meet, limit=limit)
    await asyncio.gather(*(endpoint.call("meet") for _ in range(20)))
    assert peak == most


@on_a_loop
async def test_handlers_can_be_any_kind_of_asynchronous_work(caplog):
    endpoint = await connect()

    async def pieces(request):
        for piece in "abc":
            await asyncio.sleep(0)
            yield piece

    async def crash(request):
        await asyncio.sleep(0)
        raise KeyError("lost")

    async def cancelled(request):
        asyncio.current_task().cancel()
        await asyncio.Future()

    loop = asyncio.get_running_loop()
    await endpoint.advertise("pieces", pieces)
    await endpoint.advertise("relay", lambda request: endpoint.call("pieces"))
    await endpoint.advertise(
        "thread", lambda request: loop.run_in_executor(None, request.body.upper)
    )
    await endpoint.advertise("crash", crash)
    await endpoint.advertise("cancelled", cancelled)
    assert [piece.text async for piece in await endpoint.stream("pieces")] == ["a", "b", "c"]
    assert (await endpoint.call("relay")).text == "abc"
    assert (await endpoint.call("thread", "a")).text == "A"
    with pytest.raises(ringbus.Aborted, match="KeyError: 'lost'"):
        await endpoint.call("crash")
    with pytest.raises(ringbus.Aborted, match="CancelledError"):
        await endpoint.call("cancelled")
    assert [(record.name, record.exc_info[0]) for record in caplog.records] == [
        ("ringbus", KeyError)
    ]


@pytest.mark.config('[services.slow]\ntime_limit = "50ms"')
@on_a_loop
async def test_a_handler_is_cancelled_at_its_time_limit():
    endpoint, cancelled = await connect(), asyncio.Event()

    async def slow(request):
        asyncio.current_task().add_done_callback(lambda task: task.cancelled() and cancelled.set())
        await asyncio.Future()

    await endpoint.advertise("slow", slow)
    with pytest.raises(ringbus.TimedOut, match="time_limit"):
        await endpoint.call("slow")
    await cancelled.wait()


@on_a_loop
async def test_a_handler_does_not_see_its_neighbours_context():
    endpoint, variable = await connect(), contextvars.ContextVar("variable", default="clean")
    await endpoint.advertise("read", lambda request: variable.get())
    variable.set("the caller's")
    assert (await endpoint.call("read")).text == "clean"


@on_a_loop
async def test_a_task_that_never_has_to_wait_lets_others_run():
    endpoint = await connect()
    other = asyncio.create_task(asyncio.sleep(BRIEF))
    while not other.done():
        await endpoint.post("unheard")


@on_a_loop
async def test_receivers_that_are_cancelled_lose_no_event():
    endpoint = await connect()
    events, seen = await endpoint.subscribe("number"), []
    for number in range(300):
        readers = [asyncio.create_task(events.receive()) for _ in range(2)]
        await asyncio.sleep(0)
        await endpoint.post("number", str(number))
        for _ in range(number % 5):
            await asyncio.sleep(0)
        for reader in readers:
            reader.cancel()
        ended = await asyncio.gather(*readers, return_exceptions=True)
        seen += [event.text for event in ended if isinstance(event, ringbus.Notice)]
    while len(seen) < 300:
        seen.append((await events.receive()).text)
    assert seen == list(map(str, range(300)))


@pytest.mark.config('[queues.jobs]\npath = "jobs.db"')
@on_a_loop
async def test_a_cancelled_consumer_costs_no_try():
    queue, holding = (await connect()).queue("jobs"), asyncio.Event()

    async def consume():
        async for held in queue:
            async with held:
                holding.set()
                await asyncio.Future()

    with pytest.raises(TimeoutError):
        await asyncio.wait_for(queue.dequeue(), BRIEF)
    consumer = asyncio.create_task(consume())
    await queue.enqueue("job")
    await holding.wait()
    consumer.cancel()
    assert (await queue.dequeue()).envelope.tries == 0


@on_a_loop
async def test_closing_ends_every_wait(server):
    endpoint = await connect()
    events, closed_first = await endpoint.subscribe("event"), await endpoint.subscribe("other")

    async def read(subscription):
        return [event async for event in subscription]

    waits = endpoint.call("hold"), endpoint.wait_for_service("absent"), read(events), endpoint.run()
    tasks, reader = list(map(asyncio.create_task, waits)), asyncio.create_task(read(closed_first))
    await held_calls_are(endpoint, ["wanted"])
    closed_first.close()
    assert await reader == []
    await endpoint.close()
    call, service, *ended = await asyncio.gather(*tasks, return_exceptions=True)
    assert (type(call), call.outcome) == (ringbus.Closed, ringbus.Outcome.UNKNOWN)
    assert (type(service), ended) == (ringbus.Closed, [[], None])


@on_a_loop
async def test_endpoints_that_are_closed_or_dropped_leave_no_descriptor():
    def descriptors():
        return len(os.listdir("/proc/self/fd"))

    gc.collect()
    before = descriptors()
    for _ in range(10):
        await (await connect()).close()
        await (await connect()).advertise("echo", lambda request: request)
    while descriptors() > before:
        await asyncio.sleep(0.002)


@on_a_loop
async def test_the_loop_runs_while_the_supervisor_is_awaited(bus):
    command("down")
    connecting = asyncio.create_task(connect(wait_for_supervisor=None))
    await asyncio.sleep(BRIEF)
    assert not connecting.done()
    command("up", "--detach")
    assert not (await connecting).closed


@on_a_loop
async def test_an_idle_endpoint_lets_the_loop_sleep(server):
    endpoint = await connect()
    unread = await endpoint.subscribe("event")
    await endpoint.post("event")
    await endpoint.call("echo")
    busy = True
    while busy:
        before = time.thread_time()
        await asyncio.sleep(0.1)
        busy = time.thread_time() - before > 0.002
    assert (await unread.receive()).event == "event"


def test_an_endpoint_belongs_to_its_loop():
    endpoint = asyncio.run(connect())
    with pytest.raises(ringbus.Invalid, match="another event loop"):
        asyncio.run(endpoint.post("event"))


@pytest.mark.parametrize("state", ["running", "stopped", "closed"])
def test_another_loop_can_close_an_endpoint(state):
    async def serve():
        endpoint = await connect()
        await endpoint.advertise("echo", lambda request: request.body)
        return endpoint

    loop = asyncio.new_event_loop()
    endpoint, thread = loop.run_until_complete(serve()), threading.Thread(target=loop.run_forever)
    if state == "running":
        thread.start()
        assert ringbus.connect().call("echo", "a").text == "a"
    elif state == "closed":
        loop.close()
    asyncio.run(endpoint.close())
    assert endpoint.closed
    with pytest.raises((ringbus.NoService, ringbus.PeerDied)):
        ringbus.connect().call("echo")
    if state == "running":
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
    loop.close()


@on_a_loop
async def test_an_operation_is_awaited_exactly_once():
    endpoint = await connect()
    with pytest.warns(RuntimeWarning, match="never awaited"):
        endpoint.post("event")
    operation = endpoint.post("event")
    await operation
    with pytest.raises(RuntimeError, match="reuse"):
        await operation
