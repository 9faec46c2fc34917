//! The consumers that wait for a message, and those that hold one.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};
use std::mem::take;
use std::time::{Duration, Instant};

use ringbus::queue::Source;
use ringbus::queue::wire::{Offer, Verdict};
use ringbus::transaction::Pass;
use ringbus::{Endpoint, Error, ErrorKind, Message, Peer, Piece, Result, Token};

use super::operations;
use super::store::{Change, Retry, Store, Stored};

struct Waiter {
    token: Token,
    source: Source,
    until: Option<Instant>,
    /// When its transaction times out.
    hold_until: Option<Instant>,
}

struct Holder {
    id: u64,
    token: Token,
    until: Option<Instant>,
    /// Whether another endpoint of its process has died with a message.
    has_dead_sibling: bool,
}

/// The end of one consumer's hold on a message.
pub struct Settlement {
    pub id: u64,
    /// Present if the consumer is still there to be answered.
    pub token: Option<Token>,
    pub ending: Ending,
}

pub enum Ending {
    Released,
    Write(Change),
    /// The message now belongs to this transaction.
    Acknowledged(Pass),
}

impl Ending {
    fn failed(id: u64, reason: impl Into<String>) -> Self {
        Self::Write(Change::Fail(id, reason.into(), Retry::Later))
    }
}

#[derive(Default)]
pub struct Consumers {
    /// In order of arrival.
    waiters: Vec<Waiter>,
    holders: Vec<Holder>,
    /// The messages that a consumer held when it died. The endpoints of one process are not given
    /// two of them at once, so that the one which causes a death takes no other with it again.
    suspects: HashSet<u64>,
    settled: Vec<Settlement>,
    /// When the next delayed message that someone waits for is due.
    next_due: Option<Instant>,
}

impl Consumers {
    /// Both times count from now: that of the wait, and that until which a message may be held.
    pub fn add(&mut self, token: Token, source: Source, wait: Duration, hold: Duration) {
        let now = Instant::now();
        let (until, hold_until) = (now.checked_add(wait), now.checked_add(hold));
        self.waiters.push(Waiter { token, source, until, hold_until });
    }

    pub fn waiting(&self) -> usize {
        self.waiters.len()
    }

    pub fn any_holds(&self) -> bool {
        !self.holders.is_empty() || !self.settled.is_empty()
    }

    /// The next time at which the loop must run, even if no request arrives.
    pub fn due(&self) -> Option<Instant> {
        let now = (!self.settled.is_empty()).then(Instant::now);
        now.or_else(|| {
            let holds = self.holders.iter().filter_map(|holder| holder.until);
            let waits = self.waiters.iter().filter_map(|waiter| waiter.until);
            waits.chain(holds).chain(self.next_due).min()
        })
    }

    /// Collects the holds that have ended, by a verdict or because the consumer has gone.
    pub fn poll(&mut self) -> Vec<Settlement> {
        self.waiters.retain(|waiter| matches!(waiter.token.try_receive(), Ok(None)));
        let mut died = Vec::new();
        for holder in take(&mut self.holders) {
            let verdict = match holder.token.try_receive() {
                Ok(None) if holder.until.is_some_and(|until| until <= Instant::now()) => {
                    let (id, why) = (holder.id, "its transaction timed out");
                    let told = format!("the queue has taken message {id} back: {why}");
                    operations::refuse(holder.token, &Error::new(ErrorKind::TimedOut, told));
                    let ending = Ending::failed(id, why);
                    self.settled.push(Settlement { id, token: None, ending });
                    continue;
                }
                Ok(None) => {
                    self.holders.push(holder);
                    continue;
                }
                Ok(Some(Piece::Data(body))) => {
                    body.decode().map_err(|_| "its consumer sent an invalid verdict")
                }
                Err(error) if error.kind() == ErrorKind::PeerDied => {
                    died.push(holder);
                    continue;
                }
                _ => Err("its consumer dropped it"),
            };
            let (id, token) = (holder.id, verdict.is_ok().then_some(holder.token));
            let ending = match verdict {
                Ok(Verdict::Acknowledge) => Ending::Write(Change::Remove(id, None)),
                Ok(Verdict::AcknowledgeIn(pass)) => Ending::Acknowledged(pass),
                Ok(Verdict::Fail(reason)) => Ending::failed(id, reason),
                Ok(Verdict::DeadLetter(why)) => Ending::Write(Change::Fail(id, why, Retry::Never)),
                Ok(Verdict::Release) => Ending::Released,
                Err(reason) => Ending::failed(id, reason),
            };
            self.settled.push(Settlement { id, token, ending });
        }
        self.settle_deaths(died);
        take(&mut self.settled)
    }

    /// Any of the messages that a process held may have caused its death. So if several of its
    /// endpoints held one, only those that were suspects already use a try.
    fn settle_deaths(&mut self, mut died: Vec<Holder>) {
        let mut peers = HashSet::new();
        let callers = died.iter().map(|holder| holder.token.caller());
        let dead: Vec<Peer> = callers.filter(|peer| peers.insert(peer.id())).cloned().collect();
        for peer in &dead {
            for holder in self.holders.iter_mut().chain(&mut died) {
                holder.has_dead_sibling |= are_siblings(holder.token.caller(), peer);
            }
        }
        for Holder { id, token, has_dead_sibling, .. } in died {
            let had_company = has_dead_sibling || self.siblings(token.caller()).next().is_some();
            let is_spared = self.suspects.insert(id) && had_company;
            let ending =
                if is_spared { Ending::Released } else { Ending::failed(id, "its consumer died") };
            self.settled.push(Settlement { id, token: None, ending });
        }
    }

    /// The messages that other endpoints of the same process hold.
    fn siblings(&self, of: &Peer) -> impl Iterator<Item = u64> {
        self.holders.iter().filter(move |it| are_siblings(it.token.caller(), of)).map(|it| it.id)
    }

    /// The messages that `consumer` is not to be given now.
    fn withheld<'a>(&self, consumer: &Peer, held: &'a HashSet<u64>) -> Cow<'a, HashSet<u64>> {
        let has_suspect = !self.suspects.is_empty()
            && self.siblings(consumer).any(|id| self.suspects.contains(&id));
        if has_suspect { Cow::Owned(held | &self.suspects) } else { Cow::Borrowed(held) }
    }

    /// Forgets a message that has been removed, or is a dead letter.
    pub fn forget(&mut self, id: u64) {
        self.suspects.remove(&id);
    }

    /// Gives each waiter a message, or tells it that its timeout has passed. While the service is
    /// `draining` it delivers nothing: a waiter that has a message is left for the next instance.
    pub fn serve(
        &mut self,
        (endpoint, queue): (&Endpoint, &str),
        store: &Store,
        held: &mut HashSet<u64>,
        draining: bool,
    ) -> Result<()> {
        let (now, mut exhausted) = (Instant::now(), BTreeSet::new());
        self.next_due = None;
        for waiter in take(&mut self.waiters) {
            let has_timed_out = waiter.hold_until.is_some_and(|until| until <= now);
            if !has_timed_out && !exhausted.contains(&waiter.source) {
                if draining && store.first(&waiter.source, held)?.is_some() {
                    self.waiters.push(waiter);
                    continue;
                }
                let withheld = self.withheld(waiter.token.caller(), held);
                if let Some(stored) = store.next(&waiter.source, &withheld)? {
                    let reader = waiter.token.caller();
                    match operations::check_reader(endpoint, queue, reader, &stored.metadata) {
                        Ok(()) => held.extend(self.deliver(endpoint, waiter, &stored)),
                        Err(error) => operations::refuse(waiter.token, &error),
                    }
                    continue;
                }
                let due = store.next_due(&waiter.source)?;
                self.next_due = due.into_iter().chain(self.next_due).min();
                if withheld.len() == held.len() {
                    exhausted.insert(waiter.source.clone());
                }
            }
            if has_timed_out || waiter.until.is_some_and(|until| until <= now) {
                end_wait(waiter.token, &Offer::Nothing);
            } else {
                self.waiters.push(waiter);
            }
        }
        Ok(())
    }

    /// Sends a message to a consumer. Returns its id if it is now held, and `None` if the send
    /// failed for a reason that has nothing to do with the message.
    fn deliver(&mut self, endpoint: &Endpoint, waiter: Waiter, stored: &Stored) -> Option<u64> {
        let (id, token, until) = (stored.metadata.envelope.id, waiter.token, waiter.hold_until);
        let offer = Message::encode(&Offer::Message(stored.metadata.envelope.clone()));
        token.check_wanted().and_then(|()| token.try_send(offer?)).ok()?;
        match token.try_send(stored.message()) {
            Ok(()) => self.holders.push(Holder { id, token, until, has_dead_sibling: false }),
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
                let ending = Ending::failed(id, error.message());
                self.settled.push(Settlement { id, token: None, ending });
            }
        }
        Some(id)
    }

    /// Tells the waiters to ask the next instance of this service.
    pub fn redirect(&mut self) {
        self.waiters.drain(..).for_each(|waiter| end_wait(waiter.token, &Offer::AskAgain));
    }

    /// Takes back the messages that are held, at no cost in tries.
    pub fn evict(&mut self) {
        let why = "the queue's service has stopped, and will offer the message again";
        let error = Error::new(ErrorKind::PeerDied, why);
        self.holders.drain(..).for_each(|holder| operations::refuse(holder.token, &error));
    }
}

/// Whether these are two endpoints of one process. A process in another PID namespace has no number.
fn are_siblings(a: &Peer, b: &Peer) -> bool {
    a.pid() != 0 && a.pid() == b.pid() && a.id() != b.id()
}

fn end_wait(token: Token, offer: &Offer) {
    // Errors mean that the consumer has gone, so they are ignored.
    _ = Message::encode(offer).and_then(|offer| token.try_send(offer));
    _ = token.reply(b"");
}
