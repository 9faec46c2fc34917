//! Clients and services of version 1 of the queue protocol, beside those of this version.

use std::time::Duration;

use ringbus::queue::Envelope;
use ringbus::queue::wire::{Offer, Operation, Target};
use ringbus::{ErrorKind, Message, Outcome, Piece, Workers};

use super::*;

/// Answers as a service of version 1 does to what it does not know.
fn service_of_version_1(host: &Host) -> Workers {
    let workers = Workers::spawn(&host.builder(), 1, |endpoint| {
        endpoint.advertise(&Operation::Enqueue.service("q"), |request| {
            let Piece::Data(target) = request.receive()? else { return Ok(()) };
            match target.decode::<Target>() {
                Ok(_) => request.reply(Message::encode(&1u64)?),
                Err(error) => request.reject(&error),
            }
        })?;
        endpoint.advertise(&Operation::Dequeue.service("q"), |request| {
            let token = request.defer()?;
            token.send(Message::encode(&Offer::Message(Envelope::default()))?)?;
            token.send("body")?;
            token.receive().map(drop)
        })?;
        endpoint.advertise(&Operation::Status.service("q"), |request| {
            let mut status = QueueStatus::default();
            status.depth = 7;
            request.reply(Message::encode(&status)?)
        })
    });
    workers.unwrap()
}

#[test]
fn what_an_old_service_cannot_do_fails_clearly() {
    let host = Host::up("");
    let (endpoint, _service) = (host.connect(), service_of_version_1(&host));
    endpoint.wait_for_service(&Operation::Status.service("q"), LONG).unwrap();
    assert_eq!(status(&endpoint).depth, 7);

    let delayed = queue(&endpoint).enqueue_after(Duration::from_secs(1), "m").unwrap_err();
    assert_eq!((delayed.kind(), delayed.outcome()), (ErrorKind::Protocol, Outcome::NotStarted));
    let buried = queue(&endpoint).dequeue().unwrap().dead_letter("no").unwrap_err();
    let copy = host.path("copy.db");
    for said in [
        delayed.to_string(),
        buried.to_string(),
        host.refusal(&["enqueue", "q", "--delay", "1s"], 5),
        host.refusal(&["queue", "backup", "q", copy.to_str().unwrap()], 5),
    ] {
        assert!(said.contains("is too old to"), "{said}");
    }
    assert!(!copy.exists());
}

#[test]
fn an_old_client_gets_the_status_that_it_can_read() {
    let host = up("");
    host.order(&["enqueue", "q"]);
    let reply = host.connect().call(&Operation::Status.service("q"), "").unwrap();
    assert_eq!(reply.body().decode::<QueueStatus>().unwrap().depth, 1);
}
