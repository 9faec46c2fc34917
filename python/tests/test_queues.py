"""Durable queues, on both fronts."""

import time

import pytest
from rig import BRIEF, until

import ringbus

pytestmark = pytest.mark.config(
    '[queues.jobs]\npath = "jobs.db"\nretry_delay = "0s"\nmax_tries = 2'
)


@pytest.fixture
def jobs(client):
    return client.queue("jobs")


def test_a_message_stays_until_it_is_acknowledged(jobs):
    number = jobs.enqueue(ringbus.Message.json({"tea": 2}), headers={"till": "3"})
    jobs.dequeue().release()
    held = jobs.dequeue()
    assert (held.json(), held.headers) == ({"tea": 2}, {"till": "3"})
    assert (held.envelope.id, held.envelope.tries) == (number, 0)
    assert 0 <= time.time() - held.envelope.stored < 600
    assert (jobs.status().name, jobs.status().depth, jobs.status().held) == (jobs.name, 1, 1)
    held.acknowledge()
    assert jobs.status().depth == 0
    with pytest.raises(ringbus.Closed):
        held.acknowledge()
    for timeout in (0, BRIEF):
        with pytest.raises(ringbus.TimedOut):
            jobs.dequeue(timeout)


def test_a_with_block_gives_the_verdict(jobs):
    jobs.enqueue("job")
    with pytest.raises(KeyboardInterrupt), jobs.dequeue():
        raise KeyboardInterrupt
    with pytest.raises(KeyError), jobs.dequeue() as held:
        assert held.envelope.tries == 0
        raise KeyError("lost")
    with jobs.dequeue() as held:
        assert (held.envelope.tries, held.envelope.failure) == (1, "KeyError: 'lost'")
        held.release()
    with jobs.dequeue():
        pass
    assert jobs.status().depth == 0


def test_dead_letters_are_listed_taken_and_revived(jobs):
    spent, hopeless, raised = (jobs.enqueue(body) for body in "abc")
    jobs.dequeue().fail("once")
    jobs.dequeue().fail("twice")
    jobs.dequeue().dead_letter("never")
    with pytest.raises(ringbus.DeadLetter), jobs.dequeue():
        raise ringbus.DeadLetter("no use")
    letters = [(letter.id, letter.failure) for letter in jobs.dead_letters()]
    assert letters == [(spent, "twice"), (hopeless, "never"), (raised, "no use")]
    with jobs.dequeue(dead=True) as held:
        assert held.text == "a"
    assert (jobs.revive(spent), jobs.revive(hopeless), jobs.revive_all()) == (False, True, 1)


def test_a_message_can_be_delayed_or_picked(jobs):
    jobs.enqueue("late", delay=3600)
    jobs.enqueue("first")
    by_id = jobs.enqueue("by id")
    jobs.enqueue("by header", headers={"correlation-id": "7"})
    with jobs.dequeue(correlation_id="7") as a, jobs.dequeue(id=by_id) as b, jobs.dequeue() as c:
        assert (a.text, b.text, c.text) == ("by header", "by id", "first")
    assert jobs.status().delayed == 1
    with pytest.raises(ringbus.Invalid, match="only one"):
        jobs.dequeue(id=1, dead=True)
    with pytest.raises(ringbus.Invalid, match="service"):
        jobs.enqueue("", keep_reply=True)


def test_a_queue_feeds_a_service(server, jobs):
    call = jobs.enqueue("quiet", service="upper", keep_reply=True, delay=0.001)
    with jobs.dequeue(replies_from="upper") as reply:
        assert (reply.text, reply.envelope.answers) == ("QUIET", call)
    jobs.enqueue("bad", service="poison")
    [letter] = until(jobs.dead_letters)
    assert (letter.tries, letter.service) == (1, "poison")
    assert "it can never succeed" in letter.failure


def test_a_queue_stores_events(client, jobs):
    jobs.store_events("order.>")
    client.post("order.paid", "1042")
    with jobs.dequeue() as held:
        assert (held.text, held.envelope.event) == ("1042", "order.paid")


def test_iterating_ends_when_the_endpoint_is_asked_to_leave(client, jobs):
    for body in "abc":
        jobs.enqueue(body)
    for held in jobs:
        with held:
            if held.text == "b":
                client.stop()
    assert jobs.status().depth == 1


def test_a_queue_that_is_not_declared_says_so(client):
    with pytest.raises(ringbus.NoService, match="absent"):
        client.queue("absent").enqueue("")
