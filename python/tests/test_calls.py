"""Calls, their errors, streams and conversations, between every pair of fronts."""

import os
import pickle

import pytest
from rig import BRIEF, LONG, until

import ringbus
from ringbus import Message, Outcome


def test_a_call_gets_its_reply(server, client):
    reply = client.call("upper", b"hello", timeout=LONG)
    assert (reply.body, reply.text, reply.code, reply.reason) == (b"HELLO", "HELLO", 0, None)
    assert client.call("nothing").body == b""
    reply = client.call("decorated")
    assert (reply.code, reply.reason, reply.headers) == (201, "new", {"a": "b"})
    assert (reply.header("A"), reply.header("b")) == ("b", None)


def test_a_request_carries_what_was_sent_with_it(server, client):
    message = Message("x", label="note", code=-3, id=9, headers={"Tenant": "acme", "a": "old"})
    seen = client.call("describe", message, headers={"a": "new"}, timeout=LONG).json()
    assert 0 < seen.pop("time_left") <= LONG
    assert seen == {
        "service": "describe",
        "label": "note",
        "code": -3,
        "id": 9,
        "headers": {"Tenant": "acme", "a": "new"},
        "forwarders": [],
        "is_one_way": False,
        "pid": os.getpid(),
    }


def test_a_forward_keeps_the_caller_and_the_headers(server, client):
    seen = client.call("forward", headers={"tenant": "acme"}).json()
    assert seen["headers"] == {"tenant": "acme", "hop": "1"}
    assert (seen["pid"], seen["forwarders"]) == (os.getpid(), [os.geteuid()])


def test_a_failure_has_its_code_reason_and_body(server, client):
    with pytest.raises(ringbus.Failed, match="no such item") as raised:
        client.call("refuse")
    error = raised.value
    assert (error.code, error.reason, error.body) == (404, "no such item", b"details")
    assert (error.outcome, error.reply.text) == (Outcome.ANSWERED, "details")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.code, copy.body) == (
        type(error),
        str(error),
        404,
        b"details",
    )


@pytest.mark.parametrize(
    ("service", "text"), [("crash", "ZeroDivisionError: division"), ("wrong", "TypeError: a body")]
)
def test_an_exception_fails_one_call_and_is_logged(server, client, service, text):
    with pytest.raises(ringbus.Aborted, match=text) as raised:
        client.call(service)
    assert raised.value.outcome is Outcome.UNKNOWN
    assert client.call("upper", "on").text == "ON"
    server.kill()
    log = server.stderr.read()
    assert f"the handler of '{service}' failed" in log
    assert text in log


@pytest.mark.parametrize(
    ("service", "error", "outcome"),
    [
        ("absent", ringbus.NoService, Outcome.NOT_STARTED),
        ("shed", ringbus.Full, Outcome.NOT_STARTED),
        ("drop", ringbus.Aborted, Outcome.UNKNOWN),
        ("fail-later", ringbus.Aborted, Outcome.UNKNOWN),
        ("die", ringbus.PeerDied, Outcome.UNKNOWN),
        ("", ringbus.Invalid, Outcome.NOT_STARTED),
    ],
)
def test_an_error_carries_the_outcome(server, client, service, error, outcome):
    with pytest.raises(error) as raised:
        client.call(service)
    assert raised.value.outcome is outcome


def test_a_timeout_is_a_timeout_error_and_reaches_the_service(server, client):
    def has_started():
        with pytest.raises(TimeoutError) as raised:
            client.call("hold", timeout=BRIEF)
        return raised.value.outcome is Outcome.UNKNOWN and client.call("unwanted").json()

    assert set(until(has_started)) == {"TimedOut"}


@pytest.mark.config("[limits]\nmax_message = 1000")
@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"body": b"x" * 1001}, ringbus.LimitExceeded, "max_message"),
        ({"body": {"a": 1}}, TypeError, "Message.json"),
        ({"body": "\ud800"}, UnicodeEncodeError, "surrogates"),
        ({"headers": {"a b": "c"}}, ringbus.Invalid, "a b"),
        ({"headers": {"a": 1}}, TypeError, "str"),
        ({"headers": ["a"]}, TypeError, "Mapping"),
        ({"timeout": float("nan")}, ValueError, "NaN"),
        ({"timeout": -1}, ringbus.TimedOut, "echo"),
    ],
)
def test_bad_arguments_are_refused(processes, client, options, error, text):
    processes.server("blocking")
    with pytest.raises(error, match=text):
        client.call("echo", **options)
    assert client.call("echo", "on", timeout=float("inf")).text == "on"
    assert client.max_message == 1000


def test_a_deferred_call_is_answered_by_another_thread(server, client):
    assert client.call("later", "see you").text == "see you later"


def test_one_way_requests_arrive_in_order(server, client):
    lines = [str(number) for number in range(3000)]
    for line in lines:
        client.send("log", line)
    client.flush(LONG)
    assert client.call("logged").json() == lines


@pytest.mark.config("[limits]\nwindow = 2")
def test_a_send_with_no_room_fails_at_its_timeout(endpoint, client):
    endpoint.advertise("idle", lambda request: None)
    with pytest.raises(ringbus.Full):
        for _ in range(3):
            client.send("idle", timeout=0)
    with pytest.raises(ringbus.TimedOut):
        client.send("idle", timeout=BRIEF)


def test_services_come_and_go(endpoint, client):
    assert not client.is_offered("tea")
    with pytest.raises(ringbus.NoService):
        client.wait_for_service("tea", BRIEF)
    endpoint.advertise("tea", lambda request: None)
    client.wait_for_service("tea")
    endpoint.withdraw("tea")
    until(lambda: not client.is_offered("tea"))


def test_a_stream_is_an_iterator(server, client):
    assert [piece.text for piece in client.stream("count", "5000")] == list(map(str, range(5000)))
    assert client.call("count", "3").text == "012"
    assert client.stream("decorated").finish().code == 201


def test_a_stream_that_fails_does_so_after_its_data(server, client):
    stream = client.stream("broken-stream")
    assert stream.receive().text == "first"
    with pytest.raises(ringbus.Aborted, match="no second"):
        stream.receive()


def test_closing_a_stream_closes_its_generator_quietly(server, client):
    with client.stream("endless") as stream:
        assert len(next(stream).body) == 1000
    until(lambda: client.call("logged").json() == ["the stream was closed"])
    with pytest.raises(ringbus.Closed):
        stream.receive()
    server.kill()
    assert server.stderr.read() == ""


def test_a_conversation_goes_both_ways(server, client):
    with client.converse("talk") as conversation:
        with pytest.raises(ringbus.TimedOut):
            conversation.receive(BRIEF)
        conversation.send("bread")
        assert conversation.receive().text == "BREAD"
        conversation.send("milk")
        conversation.end()
        assert [word.text for word in conversation] == ["MILK"]
        assert conversation.finish().text == "2"


def test_a_closed_endpoint_has_left_the_bus_despite_its_open_streams(server, connect):
    watcher, leaver = connect(), connect()
    stream = leaver.stream("endless")
    leaver.close()
    until(lambda: not watcher.is_connected(leaver.id))
    assert leaver.closed
    for use in (stream.receive, lambda: leaver.call("echo")):
        with pytest.raises(ringbus.Closed):
            use()
    leaver.close()


def test_connecting_fails_clearly(connect, tmp_path):
    with pytest.raises(ringbus.NoSupervisor):
        connect(directory=tmp_path, wait_for_supervisor=BRIEF)
    with pytest.raises(ringbus.Invalid, match="adaptive, sleep or spin"):
        connect(wait_mode="doze")
