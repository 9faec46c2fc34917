//! The actors that send one numbered run of messages, and the one that times deaths.

use ringbus::{ErrorKind, Outcome};
use ringbus_ipc::clock;

use super::Actor;
use super::connection::Connection;
use crate::body::{self, Id};
use crate::control::{self, Phase};
use crate::journal::Kind;
use crate::roles::{self, Role};
use crate::{Plant, Result};

const PLANTED_AT: u64 = 100;

pub(super) fn publish(
    actor: &Actor,
    connection: &Connection,
    mut random: fastrand::Rng,
) -> Result<()> {
    let is_one_way = roles::role(actor.number) == Role::OneWaySender;
    let broadcasts = !roles::is_never_killed(actor.number) && random.bool();
    let (mut next, mut body) = (0, Vec::new());
    let mut burst = |count| -> ringbus::Result<()> {
        let sink = format!("sink.{}", actor.current_actor(roles::SINK));
        for _ in 0..count {
            body::write(actor.id(next), &mut random, &mut body);
            if is_one_way {
                connection.send(&sink, &body)?;
            } else if broadcasts {
                connection.broadcast("Subscriber", &body)?;
            } else if actor.plant != Some(Plant::Loss) || next % 1000 != PLANTED_AT {
                connection.post("news.today", &body)?;
            }
            actor.record(Kind::Posted, actor.id(next));
            next += 1;
        }
        Ok(())
    };
    let (mut batched, mut has_missed) = (false, false);
    actor.run_phases(connection, |phase| {
        if phase == Phase::StopSending && is_one_way {
            // Some may be waiting out a shortage. The checker excuses no loss that this reports, since
            // their only receiver was either killed or there to take them.
            _ = connection.flush();
        }
        if phase != Phase::Work || has_missed {
            return Ok(true);
        }
        batched = !batched;
        match connection.batch_if(batched, || burst(if batched { 400 } else { 100 })) {
            // The message has reached only some, as if this process had been killed while sending
            // it. Ending the run of numbers here keeps every gap at a receiver a violation.
            Err(error) if error.delivery().is_some() && actor.has_shortages => {
                actor.tolerate(&error);
                actor.record(Kind::Missed, actor.id(0));
                has_missed = true;
            }
            Err(error) if error.delivery().is_some() => return Err(error.into()),
            // It has reached no one, so its number is used again.
            Err(error) => actor.back_off(&error),
            Ok(()) => {}
        }
        Ok(false)
    })
}

pub(super) fn probe(actor: &Actor, connection: &Connection) -> Result<()> {
    loop {
        let holder = actor.current_actor(roles::HOLDER);
        let Err(error) = connection.call(&format!("hold.{holder}"), b"") else {
            return Err("a call that was never answered got a reply".into());
        };
        if (error.kind(), error.outcome()) == (ErrorKind::PeerDied, Outcome::Unknown) {
            let number = (clock::now() - actor.control.load(control::START)) / 1000;
            actor.record(Kind::DeathReported, Id { sender: holder, number });
        }
        actor.back_off(&error);
    }
}
