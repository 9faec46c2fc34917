//! A client: rounds of calls, one-way requests, streams and conversations.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use ringbus::{Endpoint, Error, Message, Outcome, Piece, Reply};

use super::{Actor, FOREVER};
use crate::body::{self, Id};
use crate::control::Phase;
use crate::journal::Kind;
use crate::{Plant, Result};

struct Client<'a> {
    actor: &'a Actor,
    endpoint: &'a Endpoint,
    random: fastrand::Rng,
    next: u64,
    body: Vec<u8>,
}

pub(super) fn run(actor: &Actor, endpoint: &Endpoint, random: fastrand::Rng) -> Result<()> {
    let mut client = Client { actor, endpoint, random, next: 0, body: Vec::new() };
    if actor.plant == Some(Plant::Duplicate) {
        endpoint.wait_for_service("work", FOREVER)?;
        let id = client.begin();
        endpoint.call("work", &client.body)?;
        client.conclude(id, endpoint.call("work", &client.body));
    }
    actor.run_phases(endpoint, |phase| {
        if phase == Phase::Work {
            client.round()?;
        }
        Ok(phase != Phase::Work)
    })
}

impl Client<'_> {
    fn round(&mut self) -> Result<()> {
        match self.random.u8(..10) {
            0 => {
                let (id, service) = (self.begin(), self.service());
                self.conclude(id, self.endpoint.call(service, &self.body));
            }
            1 => self.in_pieces(Self::stream),
            2 => self.in_pieces(Self::converse),
            3..6 => self.send_many()?,
            _ => self.call_many()?,
        }
        Ok(())
    }

    fn service(&mut self) -> &'static str {
        if self.random.u8(..4) == 0 { "relay" } else { "work" }
    }

    /// Writes the next request.
    fn write(&mut self) -> Id {
        let id = self.actor.id(self.next);
        self.next += 1;
        body::write(id, &mut self.random, &mut self.body);
        id
    }

    fn begin(&mut self) -> Id {
        let id = self.write();
        self.actor.record(Kind::Begun, id);
        id
    }

    fn conclude(&self, id: Id, outcome: ringbus::Result<Reply>) {
        match outcome {
            Ok(reply) if self.actor.read(reply.body()) == id => self.end(id, Outcome::Answered),
            Ok(_) => self.actor.fail("a call got the reply to another"),
            Err(error) => {
                self.actor.tolerate(&error);
                self.end(id, error.outcome());
            }
        }
    }

    fn end(&self, id: Id, outcome: Outcome) {
        let kind = match outcome {
            Outcome::Answered => Kind::Replied,
            Outcome::NotStarted => Kind::NotStarted,
            _ => Kind::Unknown,
        };
        self.actor.record(kind, id);
    }

    fn refused(&self, id: Id, error: &Error) {
        self.end(id, error.outcome());
        self.actor.back_off(error);
    }

    /// Some of the calls have deadlines that they may well miss, and some are cancelled.
    fn call_many(&mut self) -> Result<()> {
        let (mut open, service) = (HashMap::default(), self.service());
        for _ in 0..self.random.u32(1..1500) {
            let id = self.begin();
            let mut request = Message::new(&self.body);
            if self.random.u8(..50) == 0 {
                let allowed = Duration::from_micros(self.random.u64(..3000));
                request = request.deadline(Instant::now() + allowed);
            }
            match self.endpoint.begin(service, request) {
                Ok(call) if self.random.u8(..50) == 0 => self.end(id, self.endpoint.cancel(call)?),
                Ok(call) => _ = open.insert(call, id),
                Err(error) => {
                    self.refused(id, &error);
                    break;
                }
            }
        }
        while !open.is_empty() {
            let (call, outcome) = self.endpoint.wait_any()?;
            self.conclude(open.remove(&call).ok_or("a call had a second outcome")?, outcome);
        }
        Ok(())
    }

    fn send_many(&mut self) -> Result<()> {
        let (endpoint, batched) = (self.endpoint, self.random.bool());
        let mut sends = || {
            for _ in 0..self.random.u32(1..3000) {
                let id = self.write();
                match endpoint.send("work", &self.body) {
                    Ok(()) => self.actor.record(Kind::Sent, id),
                    Err(error) => return self.refused(id, &error),
                }
            }
        };
        if batched {
            endpoint.batch(sends)
        } else {
            sends()
        }
        let lost = match endpoint.flush(FOREVER) {
            Ok(()) => 0,
            Err(error) => error.message().split(' ').next().unwrap_or_default().parse()?,
        };
        self.actor.record(Kind::Flushed, self.actor.id(lost));
        Ok(())
    }

    fn in_pieces(&mut self, exchange: fn(&mut Self, u64) -> ringbus::Result<Option<Reply>>) {
        let (id, count) = (self.begin(), self.random.u64(..1500));
        self.actor.record(Kind::Opened, self.actor.id(count));
        match exchange(self, count).transpose() {
            Some(outcome) => self.conclude(id, outcome),
            None => self.end(id, Outcome::Unknown),
        }
    }

    /// Records a piece or the end. Returns whether there may be more pieces.
    fn record_piece(&self, piece: Piece) -> bool {
        let Piece::Data(piece) = piece else {
            self.actor.record(Kind::Ended, self.actor.id(0));
            return false;
        };
        self.actor.record(Kind::Piece, self.actor.read(&piece));
        true
    }

    /// Gives `None` if it has chosen to abandon the stream in the middle.
    fn stream(&mut self, count: u64) -> ringbus::Result<Option<Reply>> {
        let request = Message::new(&self.body).code(count as i64);
        let mut stream = self.endpoint.stream("stream", request)?;
        for _ in 0..count {
            if !self.record_piece(stream.receive()?) || self.random.u32(..5000) == 0 {
                return Ok(None);
            }
        }
        let reply = stream.finish()?;
        self.record_piece(Piece::End);
        Ok(Some(reply))
    }

    fn converse(&mut self, count: u64) -> ringbus::Result<Option<Reply>> {
        const BURST: usize = 100;
        let conversation = self.endpoint.converse("talk", &self.body)?;
        for first in (0..count).step_by(BURST) {
            let burst = first..count.min(first + BURST as u64);
            for number in burst.clone() {
                body::write(self.actor.id(number), &mut self.random, &mut self.body);
                conversation.send(&self.body)?;
            }
            for _ in burst {
                self.record_piece(conversation.receive()?);
            }
        }
        conversation.end()?;
        while self.record_piece(conversation.receive()?) {}
        conversation.finish().map(Some)
    }
}
