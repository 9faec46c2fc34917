"""Events, retained values and notices, on both fronts."""

import os

import pytest
from rig import BRIEF, until

import ringbus


def test_events_come_from_another_process_in_order(processes, client):
    orders = client.subscribe("order.>")
    poster = processes.python("""
        endpoint = ringbus.connect()
        endpoint.post("other")
        for number in range(10_000):
            endpoint.post("order.paid", str(number), headers={"till": "3"})
    """)
    for number, event in zip(range(10_000), orders, strict=False):
        assert event.text == str(number)
    assert (event.event, event.headers, event.is_retained) == ("order.paid", {"till": "3"}, False)
    assert (event.sender.pid, event.sender.uid) == (poster.pid, os.geteuid())
    with pytest.raises(ringbus.TimedOut):
        orders.receive(0)


def test_a_subscription_ends_when_it_is_closed_or_dropped(client):
    with client.subscribe("a"):
        dropped = client.subscribe("a")
        assert client.post("a").reached == 2
    del dropped
    until(lambda: client.post("a").reached == 0)


def test_iterating_ends_when_the_endpoint_is_asked_to_leave(client):
    events = client.subscribe("a")
    client.post("a", "before")
    assert next(events).text == "before"
    client.stop()
    assert list(events) == []
    with pytest.raises(ringbus.Stopping):
        events.receive()


@pytest.mark.config("[limits]\nnotice_window = 4")
def test_a_full_subscriber_holds_the_poster_back_unless_it_is_lossy(endpoint, client):
    reliable = endpoint.subscribe("a")
    with pytest.raises(ringbus.Full) as raised:
        for _ in range(100):
            client.post("a", timeout=0)
    assert raised.value.delivery.missed == [endpoint.id]
    with pytest.raises(ringbus.TimedOut):
        client.post("a", timeout=BRIEF)
    reliable.close()
    lossy = client.subscribe("b", lossy=True)
    dropped = sum(endpoint.post("b").dropped for _ in range(100))
    assert dropped > 0
    until(
        lambda: endpoint.turn(0) and client.is_offered("none") is False and lossy.dropped == dropped
    )


@pytest.mark.config('[retain]\nevents = ["price.>"]')
def test_a_late_subscriber_gets_the_retained_values_first(client):
    client.post("price.tea", "1")
    client.post("price.tea", "2")
    prices = client.subscribe("price.>", retained=True)
    client.post("price.tea", "3")
    seen = [(price.text, price.is_retained) for price in (next(prices), next(prices))]
    assert seen == [("2", True), ("3", False)]
    assert client.clear_retained("price.>") == 1


def test_events_are_delivered_to_a_service_though_the_subscription_is_dropped(server, client):
    client.subscribe("line", deliver_to="log")
    with client.subscribe("other", deliver_to="log") as other, pytest.raises(ringbus.Invalid):
        other.receive()
    until(lambda: client.post("other").reached == 0)
    client.post("line", "kept")
    until(lambda: "kept" in client.call("logged").json())


def test_notices_reach_one_client_or_those_with_a_name(connect):
    sender, till = connect(), connect(name="till.1")
    with pytest.raises(ringbus.Denied):
        sender.notify(till.id)
    events, notices = till.subscribe("event"), till.notices()
    sender.post("event")
    assert sender.notify(till.id, "you").reached == 1
    assert sender.broadcast("nobody", name="desk.*").reached == 0
    assert sender.broadcast("all", name="till.*", lossy=True).reached == 1
    seen = [
        (it.text, it.is_broadcast, it.event, it.sender.id) for it in (next(notices), next(notices))
    ]
    assert seen == [("you", False, None, sender.id), ("all", True, None, sender.id)]
    assert next(events).event == "event"
    with pytest.raises(ringbus.Invalid, match="already"):
        till.notices()
    with pytest.raises(ringbus.Invalid, match="not a client id"):
        sender.notify("till")
