//! Those who wait for a message, and those who hold one.

use std::collections::{BTreeSet, HashSet};
use std::mem::take;
use std::time::{Duration, Instant};

use ringbus::queue::Source;
use ringbus::queue::wire::{Offer, Verdict};
use ringbus::{Endpoint, Error, ErrorKind, Message, Piece, Result, Token};

use super::operations;
use super::rows::Stored;
use super::store::{Change, Store};

struct Waiter {
    token: Token,
    source: Source,
    until: Option<Instant>,
}

/// The end of one consumer's hold on a message.
pub struct Settlement {
    pub id: u64,
    /// Present if the consumer is still there to be answered.
    pub token: Option<Token>,
    pub change: Option<Change>,
}

#[derive(Default)]
pub struct Consumers {
    /// Longest first.
    waiters: Vec<Waiter>,
    holders: Vec<(u64, Token)>,
    settled: Vec<Settlement>,
}

impl Consumers {
    pub fn add(&mut self, token: Token, source: Source, wait: Duration) {
        self.waiters.push(Waiter { token, source, until: Instant::now().checked_add(wait) });
    }

    pub fn waiting(&self) -> usize {
        self.waiters.len()
    }

    pub fn any_holds(&self) -> bool {
        !self.holders.is_empty() || !self.settled.is_empty()
    }

    /// When there will be something to do, unless something arrives first.
    pub fn due(&self) -> Option<Instant> {
        let now = (!self.settled.is_empty()).then(Instant::now);
        now.or_else(|| self.waiters.iter().filter_map(|waiter| waiter.until).min())
    }

    /// Takes in verdicts and deaths.
    pub fn hear(&mut self) -> Vec<Settlement> {
        self.waiters.retain(|waiter| matches!(waiter.token.try_receive(), Ok(None)));
        for (id, token) in take(&mut self.holders) {
            let verdict = match token.try_receive() {
                Ok(None) => {
                    self.holders.push((id, token));
                    continue;
                }
                Ok(Some(Piece::Data(body))) => {
                    body.decode().map_err(|_| "its consumer talked nonsense")
                }
                Err(error) if error.kind() == ErrorKind::PeerDied => Err("its consumer died"),
                _ => Err("its consumer dropped it"),
            };
            let token = verdict.is_ok().then_some(token);
            let change = match verdict {
                Ok(Verdict::Acknowledge) => Some(Change::Remove(id, None)),
                Ok(Verdict::Fail(reason)) => Some(Change::Fail(id, reason)),
                Ok(Verdict::Release) => None,
                Err(reason) => Some(Change::Fail(id, reason.into())),
            };
            self.settled.push(Settlement { id, token, change });
        }
        take(&mut self.settled)
    }

    /// Gives each waiter a message, or tells it that its time is up. While the service is
    /// `leaving`, those for whom there is one are left to its successor.
    pub fn serve(
        &mut self,
        (endpoint, queue): (&Endpoint, &str),
        store: &Store,
        held: &mut HashSet<u64>,
        leaving: bool,
    ) -> Result<()> {
        let (now, mut exhausted) = (Instant::now(), BTreeSet::new());
        for waiter in take(&mut self.waiters) {
            if !exhausted.contains(&waiter.source) {
                if leaving && store.has_next(&waiter.source, held)? {
                    self.waiters.push(waiter);
                    continue;
                }
                if let Some(stored) = store.next(&waiter.source, held)? {
                    let reader = waiter.token.caller();
                    match operations::check_reader(endpoint, queue, reader, &stored.facts) {
                        Ok(()) => held.extend(self.hand(endpoint, waiter.token, &stored)),
                        Err(error) => operations::refuse(waiter.token, &error),
                    }
                    continue;
                }
                exhausted.insert(waiter.source.clone());
            }
            if waiter.until.is_some_and(|until| until <= now) {
                dismiss(waiter.token, &Offer::Nothing);
            } else {
                self.waiters.push(waiter);
            }
        }
        Ok(())
    }

    /// Returns the message's id, unless it could not be sent and that was no fault of its own.
    fn hand(&mut self, endpoint: &Endpoint, token: Token, stored: &Stored) -> Option<u64> {
        let id = stored.facts.envelope.id;
        let offer = Message::encode(&Offer::Message(stored.facts.envelope.clone()));
        token.check_wanted().and_then(|()| token.try_send(offer?)).ok()?;
        match token.try_send(stored.message()) {
            Ok(()) => self.holders.push((id, token)),
            Err(error) if matches!(error.kind(), ErrorKind::PeerDied | ErrorKind::Cancelled) => {
                return None;
            }
            // This process is short of memory or descriptors.
            Err(error) if stored.body.len() <= endpoint.max_message() => {
                operations::refuse(token, &error);
                return None;
            }
            // The bus's limits have been lowered since it was stored. It must not block the rest.
            Err(error) => {
                operations::refuse(token, &error);
                let change = Some(Change::Fail(id, error.message().into()));
                self.settled.push(Settlement { id, token: None, change });
            }
        }
        Some(id)
    }

    /// Sends the waiters on to this service's successor.
    pub fn redirect(&mut self) {
        self.waiters.drain(..).for_each(|waiter| dismiss(waiter.token, &Offer::AskAgain));
    }

    /// Takes back the messages that are held, at no cost in tries.
    pub fn evict(&mut self) {
        let why = "the queue's service has stopped, and will offer the message again";
        let error = Error::new(ErrorKind::PeerDied, why);
        self.holders.drain(..).for_each(|(_, token)| operations::refuse(token, &error));
    }
}

fn dismiss(token: Token, offer: &Offer) {
    // A consumer that has gone is owed nothing.
    _ = Message::encode(offer).and_then(|offer| token.try_send(offer));
    _ = token.reply(b"");
}
