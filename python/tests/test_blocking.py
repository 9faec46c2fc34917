"""What only the blocking front has: calls in flight, handlers of events, loops and threads."""

import concurrent.futures
import gc
import select
import threading

import pytest
from rig import BRIEF, LONG, until

import ringbus
from ringbus import Outcome


def test_many_calls_are_in_flight(server, endpoint):
    calls = [endpoint.begin("echo", str(number)) for number in range(3000)]
    assert [call.result().text for call in reversed(calls)] == list(map(str, range(2999, -1, -1)))
    assert calls[0].done()
    assert calls[0].result().text == "0"
    assert calls[0].cancel() is Outcome.ANSWERED


def test_calls_are_given_as_they_end(server, endpoint):
    held, other = endpoint.begin("hold"), endpoint.begin("echo", "not asked for")
    early, quick, failed = (endpoint.begin(service) for service in ("echo", "echo", "refuse"))
    early.result()
    ending = endpoint.as_completed([held, quick, failed, early])
    assert [next(ending) for _ in range(3)] == [early, quick, failed]
    with pytest.raises(ringbus.TimedOut):
        next(endpoint.as_completed([held], BRIEF))
    endpoint.call("release")
    assert held.result().text == "released"
    assert list(ending) == [held]
    assert other.result().text == "not asked for"
    with pytest.raises(ringbus.Failed):
        failed.result()


def test_a_call_outlasts_a_wait_for_it_and_ends_when_cancelled_or_dropped(server, endpoint):
    cancelled, dropped = endpoint.begin("hold"), endpoint.begin("hold")
    with pytest.raises(ringbus.TimedOut):
        cancelled.result(BRIEF)
    assert not cancelled.done()
    assert endpoint.call("unwanted").json() == ["wanted"] * 2
    assert cancelled.cancel() is Outcome.UNKNOWN
    del dropped
    assert endpoint.call("unwanted").json() == ["Cancelled"] * 2
    with pytest.raises(ringbus.Cancelled):
        cancelled.result()


def test_a_request_that_is_kept_can_be_read_but_not_answered(endpoint):
    kept = []
    endpoint.advertise("keep", kept.append)
    endpoint.call("keep", "first")
    endpoint.call("keep", "second")
    assert [(request.text, request.service) for request in kept] == [
        ("first", "keep"),
        ("second", "keep"),
    ]
    for use in (kept[0].reply, kept[0].defer, kept[0].receive, lambda: kept[0].borrow(1)):
        with pytest.raises(ringbus.Invalid, match="defer"):
            use()


def test_an_exception_after_deferring_fails_the_call(endpoint, caplog):
    kept = []
    endpoint.advertise("keep", lambda request: (kept.append(request.defer()), 1 / 0))
    with pytest.raises(ringbus.Aborted, match="ZeroDivisionError"):
        endpoint.call("keep")
    assert [(record.name, record.exc_info[0]) for record in caplog.records] == [
        ("ringbus", ZeroDivisionError)
    ]


def test_a_failure_of_an_inner_call_reaches_the_first_caller(server, endpoint):
    endpoint.advertise("outer", lambda request: endpoint.call("refuse"))
    with pytest.raises(ringbus.Failed) as raised:
        endpoint.call("outer")
    assert (raised.value.code, raised.value.body) == (404, b"details")


def test_a_coroutine_is_refused_as_a_handler(endpoint):
    async def handler(request):
        pass

    endpoint.advertise("async", handler)
    with pytest.raises(ringbus.Aborted, match="ringbus.asyncio"):
        endpoint.call("async")
    with pytest.raises(TypeError, match="callable"):
        endpoint.advertise("none", None)


@pytest.mark.parametrize("where", ["on the endpoint's thread", "on another"])
@pytest.mark.config("[limits]\nwindow_bytes = 4096")
def test_a_deferred_conversation_can_wait(processes, endpoint, where):
    def talk(request):
        for word in request:
            for _ in range(300):
                request.send(word.body * 100)
        request.reply("bye")

    deferred = []
    endpoint.advertise("talk", lambda request: deferred.append(request.defer()))
    caller = processes.python("""
        talk = ringbus.connect().converse("talk")
        talk.send("a")
        talk.end()
        print(sum(len(piece.body) for piece in talk), talk.finish().text)
    """)
    while not deferred:
        endpoint.turn()
    if where == "on another":
        with concurrent.futures.ThreadPoolExecutor() as pool:
            talking = pool.submit(talk, deferred[0])
            talking.add_done_callback(lambda _: endpoint.stop())
            endpoint.run()
            talking.result()
    else:
        talk(deferred[0])
    assert caller.finish() == "30000 bye\n"


def test_handlers_take_events_and_notices(endpoint, caplog):
    seen = []
    endpoint.subscribe("bad", lambda event: 1 / 0)
    orders = endpoint.subscribe("order.>", lambda event: seen.append(event.event))
    assert endpoint.broadcast("unheard").reached == 0
    endpoint.notices(lambda notice: seen.append(notice.text))
    gc.collect()
    with ringbus.connect() as poster:
        poster.post("bad")
        poster.post("order.paid")
        poster.notify(endpoint.id, "hello")
        while len(seen) < 2:
            endpoint.turn()
        orders.close()
        until(lambda: poster.post("order.paid").reached == 0)
    assert seen == ["order.paid", "hello"]
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]
    with pytest.raises(ringbus.Invalid, match="for all its subscriptions or for none"):
        endpoint.subscribe("other")


def test_a_foreign_loop_watches_the_descriptor(processes, endpoint):
    endpoint.advertise("last", lambda request: endpoint.stop())
    caller = processes.python('print(ringbus.connect().call("last").body)')
    while select.select([endpoint], [], []) and endpoint.turn(0):
        pass
    endpoint.drain()
    assert caller.finish() == "b''\n"


def test_other_threads_run_during_a_wait(endpoint):
    """The server is a thread of this process, so a wait that kept the GIL would never end."""
    with ringbus.connect() as server:
        server.advertise("upper", lambda request: request.body.upper())
        thread = threading.Thread(target=server.run)
        thread.start()
        for _ in range(1000):
            assert endpoint.call("upper", "a").text == "A"
        server.stop()
        thread.join()


@pytest.fixture
def running(endpoint):
    """A thread that is running `endpoint`, once it is started."""
    endpoint.advertise("ping", lambda request: None)
    with concurrent.futures.ThreadPoolExecutor() as pool, ringbus.connect() as other:

        def start():
            run = pool.submit(endpoint.run)
            other.call("ping")
            return run, other

        yield start
        endpoint.close()


def test_a_second_thread_gets_a_clear_error_while_the_first_has_the_endpoint(endpoint, running):
    run, _ = running()
    with pytest.raises(ringbus.Invalid, match="another thread is using this endpoint"):
        endpoint.post("event")
    endpoint.stop()
    run.result(LONG)
    assert endpoint.post("event").reached == 0


def test_closing_from_another_thread_ends_the_run(endpoint, running):
    run, other = running()
    endpoint.close()
    assert run.result(LONG) is None
    until(lambda: not other.is_connected(endpoint.id))


def test_what_another_thread_drops_is_ended_by_the_endpoints_own(endpoint, running):
    subscription = endpoint.subscribe("event", lossy=True)
    _, other = running()
    assert other.post("event").reached == 1
    del subscription
    until(lambda: (delivery := other.post("event")).reached + delivery.dropped == 0)


def test_threads_that_share_an_endpoint_get_their_own_replies_or_an_error(server, endpoint):
    def work(name):
        answered = 0
        while answered < 200:
            try:
                assert endpoint.call("echo", name).text == name
                answered += 1
            except ringbus.Invalid as error:
                assert "another thread" in str(error)
                threading.Event().wait(0.001)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        list(pool.map(work, "abcd"))


def test_a_handler_that_closes_its_endpoint_still_answers(processes, endpoint):
    endpoint.advertise("quit", lambda request: endpoint.close() or "bye")
    caller = processes.python('print(ringbus.connect().call("quit").text)')
    endpoint.run()
    assert caller.finish() == "bye\n"


def test_a_dropped_endpoint_leaves_the_bus(endpoint):
    dropped = ringbus.connect().id
    until(lambda: not endpoint.is_connected(dropped))


def test_the_librarys_warnings_are_logged(endpoint, caplog):
    endpoint.advertise("pass-on", lambda request: request.defer().forward("absent", request))
    endpoint.send("pass-on")
    while not caplog.records:
        endpoint.turn(BRIEF)
    assert (caplog.records[0].name, caplog.records[0].levelname) == ("ringbus", "WARNING")
    assert "absent" in caplog.text
