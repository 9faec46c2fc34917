//! The actors that wait to be sent something: servers, forwarders, subscribers and the holder.

use std::sync::mpsc;

use foldhash::HashMap;
use ringbus::{Endpoint, Piece, Request, Subscribe};

use super::Actor;
use crate::Result;
use crate::body::{self, Id};
use crate::control::Phase;
use crate::journal::Kind;
use crate::roles::{self, Role};

pub(super) fn run(actor: &'static Actor, endpoint: &Endpoint, random: fastrand::Rng) -> Result<()> {
    let (defer, deferred) = mpsc::channel();
    let role = roles::role(actor.number);
    match role {
        Role::Server => {
            offer(actor, endpoint, "work", move |request| {
                if start(actor, Kind::Ran, request).number.is_multiple_of(16) {
                    _ = defer.send((request.defer()?, request.body().clone()));
                    return Ok(());
                }
                request.reply(request.body())
            });
            serve_in_pieces(actor, endpoint, random);
        }
        Role::Forwarder => offer(actor, endpoint, "relay", move |request| {
            start(actor, Kind::Forwarded, request);
            request.forward("work", request.body())
        }),
        Role::Holder => offer(actor, endpoint, &format!("hold.{}", actor.number), |request| {
            actor.record(Kind::Holding, actor.id(0));
            request.defer().map(std::mem::forget)
        }),
        _ => subscribe(actor, endpoint, role == Role::LossySubscriber),
    }
    actor.run_phases(endpoint, |phase| {
        while phase == Phase::Drain && endpoint.try_turn()?.served() > 0 {}
        if phase == Phase::Drain && role == Role::LossySubscriber {
            report_drops(actor, endpoint);
        }
        for (token, body) in deferred.try_iter() {
            _ = token.reply(&body).inspect_err(|error| actor.tolerate(error));
        }
        Ok(true)
    })
}

fn start(actor: &Actor, kind: Kind, request: &Request<'_>) -> Id {
    let id = actor.read(request.body());
    actor.record(kind, id);
    id
}

/// Repeats a registration until there is a supervisor to take it.
fn register<T>(actor: &Actor, attempt: impl Fn() -> ringbus::Result<T>) {
    while let Err(error) = attempt() {
        actor.back_off(&error);
    }
}

fn offer(
    actor: &'static Actor,
    endpoint: &Endpoint,
    service: &str,
    handler: impl FnMut(&Request<'_>) -> ringbus::Result<()> + Clone + Send + 'static,
) {
    register(actor, || {
        let mut handler = handler.clone();
        endpoint.advertise(service, move |request| {
            handler(request).inspect_err(|error| actor.tolerate(error))
        })
    });
}

fn serve_in_pieces(actor: &'static Actor, endpoint: &Endpoint, mut random: fastrand::Rng) {
    let mut piece = Vec::new();
    offer(actor, endpoint, "stream", move |request| {
        start(actor, Kind::Ran, request);
        for number in 0..request.body().code() as u64 {
            body::write(actor.id(number), &mut random, &mut piece);
            request.send(&piece)?;
        }
        request.reply(request.body())
    });
    offer(actor, endpoint, "talk", move |request| {
        start(actor, Kind::Ran, request);
        while let Piece::Data(piece) = request.receive()? {
            request.send(&piece)?;
        }
        request.reply(request.body())
    });
}

fn report_drops(actor: &Actor, endpoint: &Endpoint) {
    let dropped = endpoint.dropped(ringbus::Filter::Any);
    actor.record(Kind::Dropped, actor.id(dropped.unwrap_or_else(|error| actor.fail(error))));
}

fn subscribe(actor: &'static Actor, endpoint: &Endpoint, lossy: bool) {
    register(actor, || {
        let mut last = HashMap::default();
        endpoint.handle_notices(move |endpoint, notice| {
            let id = actor.read(notice.body());
            if lossy && last.insert(id.sender, id.number).is_some_and(|last| last + 1 < id.number) {
                report_drops(actor, endpoint);
            }
            actor.record(Kind::Received, id);
        })
    });
    let terms = Subscribe::to("news.*");
    let terms = if lossy { terms.lossy() } else { terms };
    register(actor, || endpoint.subscribe(terms.clone()));
    offer(actor, endpoint, &format!("sink.{}", actor.number), move |request| {
        start(actor, Kind::Received, request);
        Ok(())
    });
}
