//! The actors that send one numbered run of messages, and the one that times deaths.

use ringbus::{Endpoint, ErrorKind, Mode, Outcome};
use ringbus_ipc::clock;

use super::Actor;
use crate::board::{self, Phase};
use crate::body::{self, Id};
use crate::cast::{self, Role};
use crate::journal::Deed;
use crate::{Plant, Result};

const PLANTED_AT: u64 = 100;

pub(super) fn publish(actor: &Actor, endpoint: &Endpoint, mut random: fastrand::Rng) -> Result<()> {
    let feeds = cast::role(actor.number) == Role::Feeder;
    let broadcasts = !cast::is_spared(actor.number) && random.bool();
    let (mut next, mut body) = (0, Vec::new());
    let mut burst = |count| -> ringbus::Result<()> {
        let sink = format!("sink.{}", actor.occupant(cast::FED));
        for _ in 0..count {
            body::write(actor.id(next), &mut random, &mut body);
            if feeds {
                endpoint.send(&sink, &body)?;
            } else if broadcasts {
                endpoint.broadcast(Some("Subscriber"), &body, Mode::Reliable)?;
            } else if actor.plant != Some(Plant::Loss) || next % 1000 != PLANTED_AT {
                endpoint.post("news.today", &body)?;
            }
            actor.record(Deed::Posted, actor.id(next));
            next += 1;
        }
        Ok(())
    };
    let mut batched = false;
    actor.follow(endpoint, |phase| {
        if phase != Phase::Work {
            return Ok(true);
        }
        batched = !batched;
        match if batched { endpoint.batch(|| burst(400)) } else { burst(100) } {
            Err(error) if error.delivery().is_some() => return Err(error.into()),
            // It has reached no one, so its number is used again.
            Err(error) => actor.bear(&error),
            Ok(()) => {}
        }
        Ok(false)
    })
}

pub(super) fn probe(actor: &Actor, endpoint: &Endpoint) -> Result<()> {
    loop {
        let holder = actor.occupant(cast::HOLDER);
        let Err(error) = endpoint.call(&format!("hold.{holder}"), "") else {
            return Err("a call that was never answered got a reply".into());
        };
        if (error.kind(), error.outcome()) == (ErrorKind::PeerDied, Outcome::Unknown) {
            let number = (clock::now() - actor.board.load(board::START)) / 1000;
            actor.record(Deed::Noticed, Id { sender: holder, number });
        }
        actor.bear(&error);
    }
}
