//! The short ways that busy traffic takes must give what the general way does.
//!
//! A request takes one only if it borrows its bytes and its service has just been used.

use ringbus::{Endpoint, ErrorKind, Message, Outcome, Piece, Result};

use crate::rig::*;

/// Offers "parrot", which sends back each piece of a conversation.
fn parrot(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("parrot", |request| {
        while let Piece::Data(body) = request.receive()? {
            request.send(Message::like(&body))?;
        }
        request.reply("")
    })
}

#[test]
fn plain_requests_and_replies_on_a_busy_route_keep_to_max_message() {
    // Small enough for a new ring to hold, since a ring that must grow takes the general way.
    const MOST: usize = 40;
    let longer = server(|endpoint| {
        endpoint.advertise("longer", |request| {
            request.reply(pattern(0, request.body().len() + 1).as_slice())
        })
    });
    let bus = Bus::with(|policy| policy.limits.max_message = MOST);
    let (_server, client) = (bus.start(&longer), bus.connect());
    let bytes = [0; MOST + 1];
    for _ in 0..20 {
        assert_eq!(client.call("longer", &bytes[..MOST - 1]).unwrap().body().len(), MOST);
        ends(client.call("longer", &bytes[..MOST]), ErrorKind::Limit, Outcome::Unknown);
        ends(client.call("longer", &bytes), ErrorKind::Limit, Outcome::NotStarted);
        fails(client.begin("longer", &bytes), ErrorKind::Limit);
        fails(client.send("longer", &bytes), ErrorKind::Limit);
    }
}

#[test]
fn a_reused_body_has_nothing_of_its_last_message() {
    let mirror = server(|endpoint| {
        endpoint.advertise("mirror", |request| {
            let reason = if request.deadline().is_some() { "deadline" } else { "" };
            request.reply(Message::like(request.body()).reason(reason))
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&mirror), bus.connect());
    for full in [pattern(0, 10), pattern(1, 100_000)].iter().cycle().take(20) {
        let request = Message::new(full).label("own").code(1).id(2).header("name", "value");
        assert_eq!(
            client.call_timeout("mirror", request, LONG).unwrap().reason(),
            Some("deadline")
        );
        for label in ["STRING", ""] {
            let reply = client.call("mirror", Message::new("plain").label(label)).unwrap();
            let body = reply.body();
            assert_eq!((&**body, body.label(), reply.reason()), (&b"plain"[..], label, None));
            assert_eq!((body.code(), body.id(), body.header("name")), (0, 0, None));
        }
    }
}

#[test]
fn conversations_in_lockstep_outlast_their_windows_and_start_afresh() {
    let parrot = server(parrot);
    let bus = Bus::with(|policy| policy.limits.window_bytes = 64 << 10);
    let (_server, client) = (bus.start(&parrot), bus.connect());
    // Each leaves some credit unpaid, which the next in its slot must not inherit.
    for turns in [3000, 10, 10, 10, 10, 10, 10, 10, 10, 3000] {
        let conversation = client.converse("parrot", "").unwrap();
        for turn in 0..turns {
            let piece = pattern(turn, 1000 + turn % 7);
            conversation.send(&piece).unwrap();
            assert!(matches!(conversation.receive().unwrap(), Piece::Data(body) if body == piece));
        }
        conversation.finish().unwrap();
    }
}
