//! The loop of a queue's service.
//!
//! Each step writes all that has arrived in one batch, and only then answers. Whatever is
//! sent during a sync waits in the rings for the next step, which is how syncs come to be shared.

mod enlisted;

use std::collections::HashSet;
use std::mem::take;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use ringbus::queue::wire::{Ask, Envelopes, FullStatus, Options};
use ringbus::queue::{QueueStatus, Source};
use ringbus::transaction::Pass;
use ringbus::{Body, Builder, Endpoint, Error, ErrorKind, Piece, Result, Token};

use self::enlisted::Work;
use super::backup;
use super::batch::{Batch, Requester};
use super::branches::Branches;
use super::consumers::{Consumers, Ending, Settlement};
use super::feeder::Feeder;
use super::operations::{self, Incoming};
use super::settings::Settings;
use super::store::{Change, Record, Store};
use crate::client::{SUPERVISOR_TIMEOUT, stop_on_signal, stop_signals};
use crate::exit::say;

/// A batch accepts no more requests once it has this many changes, or bytes.
const BATCH: usize = 4096;
const BATCH_BYTES: usize = 4 << 20;
/// How long a draining service waits for the messages that are held, and then for the
/// requests that were on their way.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// The endpoint's waits return at once after a stop request, so a draining service polls.
const DRAIN_POLL: Duration = Duration::from_millis(2);

struct Service {
    /// These two have shares in the endpoint.
    branches: Branches,
    feeder: Feeder,
    /// Before every token, so that it closes first. A token that is dropped before then tells its
    /// caller that the call was aborted, where the truth is that the service has gone.
    endpoint: Rc<Endpoint>,
    name: String,
    path: PathBuf,
    inbox: Receiver<Incoming>,
    store: Store,
    batch: Batch,
    /// The messages that a consumer, the feeder or a transaction has.
    held: HashSet<u64>,
    consumers: Consumers,
    /// What is to be added to a transaction's branch, once that is open.
    enlisted: Vec<(Pass, Work)>,
    /// The messages whose options are still to come.
    awaiting_options: Vec<(Body, Token)>,
    /// Each with whether its client can read a full status.
    status_requests: Vec<(Token, bool)>,
    backup: Option<backup::Sender>,
    refused: u64,
    dropped: u64,
}

pub fn run(settings: &Settings) -> Result<()> {
    let mut store = Store::open(settings)?;
    let (mut held, mut feeder) = (HashSet::new(), Feeder::new(settings));
    let branches = Branches::new(&settings.name, take(&mut store.leftovers), |id| {
        held.insert(id);
        Ok(store.subqueue_of(id)?.is_some_and(|subqueue| feeder.adopt(id, subqueue)))
    })?;
    let signals = stop_signals()?;
    let name = format!("ringbus queue {}", settings.name);
    let builder = Builder::new().name(name).wait_for_supervisor(SUPERVISOR_TIMEOUT);
    let endpoint = Rc::new(builder.serve_while_waiting(false).connect()?);
    stop_on_signal(signals, endpoint.stopper());
    let mut service = Service {
        inbox: operations::open(&endpoint, &settings.name)?,
        endpoint,
        name: settings.name.clone(),
        path: settings.path.clone(),
        store,
        batch: Batch::default(),
        held,
        consumers: Consumers::default(),
        enlisted: Vec::new(),
        branches,
        feeder,
        awaiting_options: Vec::new(),
        status_requests: Vec::new(),
        backup: None,
        refused: 0,
        dropped: 0,
    };
    service.serve()?;
    let drained = service.drain();
    if let Err(error) = service.store.file.close() {
        say(format_args!("{}", error.about(&settings.path)));
    }
    drained
}

impl Service {
    fn serve(&mut self) -> Result<()> {
        loop {
            self.step(false)?;
            let backup = self.backup.as_ref().map(backup::Sender::due);
            let timers = [self.consumers.due(), self.feeder.due(), self.branches.due(), backup];
            let turn = match timers.into_iter().flatten().min() {
                Some(due) => {
                    self.endpoint.turn_timeout(due.saturating_duration_since(Instant::now()))
                }
                None => self.endpoint.turn(),
            };
            if turn?.is_stopping() {
                return Ok(());
            }
        }
    }

    /// Enqueues are served while the holders and the transactions finish, since they may need to
    /// make one. A branch that outlasts the drain is the next instance's to roll back or recover.
    fn drain(&mut self) -> Result<()> {
        let began = Instant::now();
        self.step(true)?;
        while (self.consumers.any_holds()
            || self.feeder.is_calling()
            || self.backup.is_some()
            || self.branches.any_live())
            && began.elapsed() < DRAIN_TIMEOUT
        {
            std::thread::sleep(DRAIN_POLL);
            self.step(true)?;
        }
        self.consumers.evict();
        self.backup.take().into_iter().for_each(backup::Sender::abandon);
        let began = Instant::now();
        loop {
            let drained = self.endpoint.drain(DRAIN_POLL);
            self.step(true)?;
            self.consumers.redirect();
            match drained {
                Err(error)
                    if error.kind() == ErrorKind::TimedOut && began.elapsed() < DRAIN_TIMEOUT => {}
                Ok(()) if self.branches.any_live() && began.elapsed() < DRAIN_TIMEOUT => {
                    std::thread::sleep(DRAIN_POLL)
                }
                drained => return drained,
            }
        }
    }

    fn step(&mut self, draining: bool) -> Result<()> {
        let (mut served, enlisted) = (true, self.enlisted.len());
        loop {
            while let Ok(incoming) = self.inbox.try_recv() {
                self.admit(incoming)?;
            }
            let load = self.batch.changes.len() + self.status_requests.len() + self.enlisted.len()
                - enlisted;
            if !served || load >= BATCH || self.batch.bytes >= BATCH_BYTES {
                break;
            }
            served = self.endpoint.try_turn()?.served() > 0;
        }
        self.poll()?;
        self.commit()?;
        self.store.tick();
        self.consumers.serve(
            (&self.endpoint, &self.name),
            &self.store,
            &mut self.held,
            draining,
        )?;
        if draining {
            self.feeder.stop_feeding(&self.endpoint);
        } else {
            self.feeder.feed(&self.endpoint, &self.store, &mut self.held)?;
        }
        if let Some(backup) = self.backup.take() {
            let stepped = backup.step(&mut self.store.file, self.endpoint.max_message());
            self.backup = stepped.map_err(|error| error.about(&self.path))?;
        }
        if !self.status_requests.is_empty() {
            let status = self.status()?;
            for (token, is_full) in self.status_requests.drain(..) {
                match status.clone() {
                    status if is_full => operations::answer(token, Ok(FullStatus::from(status))),
                    status => operations::answer(token, Ok(status)),
                }
            }
        }
        Ok(())
    }

    fn admit(&mut self, incoming: Incoming) -> Result<()> {
        match incoming {
            Incoming::Message { body, uid, event, token } => {
                let record = Record { event, ..Record::of(Source::Messages, uid, body) };
                self.insert(record, token);
            }
            Incoming::Opened(body, token) => self.awaiting_options.push((body, token)),
            Incoming::Ask(Ask::Take(source, wait), token) => {
                self.consumers.add(token, source, wait, Duration::MAX)
            }
            Incoming::Ask(Ask::TakeFor(source, wait, hold), token) => {
                self.consumers.add(token, source, wait, hold)
            }
            Incoming::Ask(Ask::ListDead(after), token) => {
                operations::answer(token, Ok(Envelopes(self.store.dead_letters(after)?)));
            }
            Incoming::Ask(Ask::Revive(id), token) => {
                let held = self.held.iter().copied().collect();
                self.batch.push(Change::Revive(id, held), Requester::Reviver(token));
            }
            Incoming::Status(token, is_full) => self.status_requests.push((token, is_full)),
            Incoming::Backup(token) if self.backup.is_some() => {
                let why = "another backup of this queue is being made; try again after it";
                operations::refuse(token, &Error::new(ErrorKind::Full, why));
            }
            Incoming::Backup(token) => {
                let begun = backup::Sender::begin(token, &mut self.store.file);
                self.backup = begun.map_err(|error| error.about(&self.path))?;
            }
        }
        Ok(())
    }

    fn insert(&mut self, record: Record, token: Option<Token>) {
        let pass = token.as_ref().and_then(Token::transaction).map(|it| it.pass());
        match (pass, token) {
            (Some(pass), Some(token)) => {
                self.batch.bytes += record.size();
                self.enlisted.push((pass, Work::Enqueue(record, token)));
            }
            (_, token) => self.batch.push(Change::Insert(record), Requester::Producer(token)),
        }
    }

    /// Reads the orders, replies, options and verdicts that have arrived on open calls.
    fn poll(&mut self) -> Result<()> {
        // First, so that nothing is added to a branch whose next step is in the batch.
        self.branches.poll(&self.endpoint, &mut self.batch);
        for (id, change) in self.feeder.poll(&self.endpoint, &mut self.held)? {
            self.batch.push(change, Requester::Feeder(id));
        }
        for (body, token) in take(&mut self.awaiting_options) {
            match token.try_receive() {
                Ok(None) => self.awaiting_options.push((body, token)),
                Ok(Some(Piece::Data(options))) => {
                    match operations::check_options(&self.endpoint, token.caller(), &options) {
                        Ok(Options { target, delay }) => {
                            let keep_reply = target.as_ref().is_some_and(|it| it.keep_reply);
                            let subqueue =
                                target.map_or(Source::Messages, |it| Source::Calls(it.service));
                            let record = Record::of(subqueue, token.caller().uid(), body);
                            self.insert(Record { keep_reply, delay, ..record }, Some(token));
                        }
                        Err(error) => operations::refuse(token, &error),
                    }
                }
                _ => {}
            }
        }
        for Settlement { id, token, ending } in self.consumers.poll() {
            match (ending, token) {
                (Ending::Write(change), token) => {
                    self.batch.push(change, Requester::Consumer(id, token))
                }
                (Ending::Acknowledged(pass), Some(token)) => {
                    self.enlisted.push((pass, Work::Acknowledge(id, token)))
                }
                (_, token) => self.settled(id, token, Ok(())),
            }
        }
        self.enlist();
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        if self.batch.changes.is_empty() {
            self.batch.bytes = 0;
            return Ok(());
        }
        let results = self.store.commit(&self.batch.changes)?;
        let Batch { changes, requesters, .. } = take(&mut self.batch);
        for ((change, requester), result) in changes.into_iter().zip(requesters).zip(results) {
            match (&change, &result) {
                (Change::Fail(id, reason, _), Ok(0)) => self.note_dead(*id, reason),
                (Change::Remove(id, _), Ok(_)) => self.forget(*id),
                _ => {}
            }
            match requester {
                Requester::Producer(Some(token)) => self.stored(token, result),
                Requester::Producer(None) => {
                    result.err().iter().for_each(|error| self.drop_one(error))
                }
                Requester::Consumer(id, token) => self.settled(id, token, result.map(drop)),
                Requester::Feeder(id) => self.feeder.written(id, change, &result, &mut self.held),
                Requester::Reviver(token) => operations::answer(token, result),
                Requester::Enlisted(key, token) => {
                    self.branches.messages(key).enqueued.extend(&result);
                    self.stored(token, result);
                }
                Requester::Replier(key, id) => {
                    self.branches.messages(key).enqueued.extend(&result);
                    self.feeder.end_transaction(id, result.map(drop));
                }
                Requester::Unjoined(id, token, why) => self.settled(id, Some(token), Err(why)),
                Requester::Branch(key) => self.step_written(key, &change, result.map(drop))?,
            }
        }
        Ok(())
    }

    fn stored(&mut self, token: Token, result: Result<u64>) {
        self.refused += u64::from(result.is_err());
        operations::answer(token, result);
    }

    fn note_dead(&mut self, id: u64, reason: &str) {
        say(format_args!("message {id} is a dead letter: {}", reason.escape_debug()));
        self.forget(id);
    }

    fn forget(&mut self, id: u64) {
        self.feeder.forget(id);
        self.consumers.forget(id);
    }

    fn settled(&mut self, id: u64, token: Option<Token>, result: Result<()>) {
        self.held.remove(&id);
        if let Some(token) = token {
            operations::answer(token, result);
        }
    }

    /// Counts a dropped message. Logs only at powers of two, since the log may be on the disk that is full.
    fn drop_one(&mut self, why: &Error) {
        self.dropped += 1;
        if self.dropped.is_power_of_two() {
            say(format_args!("events and one-way requests dropped: {}; {why}", self.dropped));
        }
    }

    fn status(&self) -> Result<QueueStatus> {
        let (counts, mut status) = (self.store.counts(), QueueStatus::default());
        (status.name, status.age) = (self.name.clone(), self.store.age()?);
        (status.depth, status.dead, status.size) = (counts.depth(), counts.dead, counts.size);
        (status.held, status.waiting) = (self.held.len() as u64, self.consumers.waiting() as u64);
        (status.refused, status.dropped) = (self.refused, self.dropped);
        (status.delayed, status.write_error) = (self.store.delayed()?, self.store.write_error());
        status.uncommitted_enqueues = counts.uncommitted();
        status.uncommitted_dequeues = self.branches.acknowledged() as u64;
        Ok(status)
    }
}
