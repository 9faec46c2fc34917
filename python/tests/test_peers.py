"""Rust and C programs at the other end. `.ci/python` builds them, and names their folder."""

import os
from pathlib import Path

import pytest
from rig import command

import ringbus
from ringbus import Message


@pytest.fixture
def programs():
    if "RINGBUS_TEST_NO_SKIP" not in os.environ and "RINGBUS_TEST_PEERS" not in os.environ:
        pytest.skip("RINGBUS_TEST_PEERS does not name the folder of the Rust and C programs")
    return Path(os.environ["RINGBUS_TEST_PEERS"])


def test_python_calls_a_typed_rust_service(programs, processes, client):
    assert processes.start(programs / "typed-peer", "serve").line() == "ready"
    reply = client.call("price", Message.json({"item": "thé", "count": 2}))
    assert (reply.json(), reply.label) == ({"cents": 500}, "shop.Price")
    with pytest.raises(ringbus.Failed, match="we do not sell milk") as raised:
        client.call("price", Message.json({"item": "milk", "count": 1}, label="shop.Order"))
    assert (raised.value.code, raised.value.reply.json()) == (404, {"item": "milk"})
    with pytest.raises(ringbus.WrongType, match="count") as raised:
        client.call("price", Message.json({"item": "thé"}))
    assert raised.value.outcome is ringbus.Outcome.NOT_STARTED


def test_a_postcard_number_is_not_mistaken_for_json(programs, processes, endpoint):
    assert processes.start(programs / "typed-peer", "serve").line() == "ready"
    reply = endpoint.call("double", Message(bytes([25]), label="u32"))
    assert reply.body == b"2"
    with pytest.raises(ringbus.WrongType, match="postcard"):
        reply.json()


def test_a_typed_rust_client_calls_python(programs, processes, endpoint):
    def price(request):
        order = request.json()
        if order["item"] != "tea":
            endpoint.stop()
            raise ringbus.Failed("not sold", Message.json({"item": order["item"]}), code=404)
        return Message.json({"cents": 100 * order["count"]})

    endpoint.advertise("price", price)
    caller = processes.start(programs / "typed-peer", "call")
    endpoint.run()
    assert caller.finish() == "300 cents\nwe do not sell coffee\n"


def test_python_calls_a_c_service(programs, processes, client):
    processes.start(programs / "c-server")
    client.wait_for_service("SHOUT")
    reply = client.call("SHOUT", Message("hello", label="STRING"))
    assert (reply.text, reply.code, reply.label) == ("HELLO", 7, "STRING")
    with pytest.raises(ringbus.Failed):
        client.call("SHOUT", Message("", label="STRING"))


def test_a_c_client_calls_python(programs, processes, server):
    assert processes.start(programs / "c-client").finish() == "HELLO\n404\n"


def test_the_command_calls_python(server):
    assert command("call", "upper", input="hello").stdout.strip() == "HELLO"
