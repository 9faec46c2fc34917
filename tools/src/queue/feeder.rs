//! Calls services with a queue's messages, and tries again when they fail.
//!
//! With `transaction_timeout`, each call is made in a transaction of its own. After the reply, the
//! removal of the message joins that, and the feeder asks for the commit.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use ringbus::queue::Source;
use ringbus::queue::wire::DEAD_LETTER;
use ringbus::transaction::Pass;
use ringbus::{Call, Endpoint, Error, ErrorKind, Outcome, Reply, Result};

use super::deaths::Deaths;
use super::initiating::{Initiator, Own};
use super::settings::Settings;
use super::store::{Change, MAX_BODY, ROLLED_BACK, Record, Retry, Store};

/// How often to look for a service that has died. If `retry_delay` is zero, also how soon an absent
/// service or a failed write is tried again.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long to wait for the coordinator to say why a transaction was rolled back.
const REASON_TIME: Duration = Duration::from_secs(1);

enum Stage {
    Called {
        keep_reply: bool,
        uid: u32,
        /// Whether no other call has been open at the same time.
        alone: bool,
    },
    /// Its outcome is being written, or its transaction is being committed.
    Committing,
    /// Its transaction has been rolled back. The try is counted by this time.
    RolledBack(Instant),
    /// The call failed. The message keeps its concurrency slot until the retry at this time.
    Backoff(Instant),
    /// Its outcome could not be written. The write is retried at this time, and not the call.
    WritePending(Instant, Change),
}

/// A message that the feeder holds.
struct Job {
    subqueue: Source,
    service: String,
    stage: Stage,
    transaction: Option<Own>,
}

/// A message that its service has replied to in a transaction, with the reply if that is kept.
pub struct Fed {
    pub id: u64,
    pub pass: Pass,
    pub reply: Option<Record>,
}

pub struct Feeder {
    settings: Settings,
    jobs: HashMap<u64, Job>,
    calls: HashMap<Call, u64>,
    /// The subqueues whose service cannot be called now, and when to try again.
    unreachable: BTreeMap<Source, Instant>,
    /// The messages that a service was working on when it died. Each is retried alone.
    suspects: HashSet<u64>,
    deaths: Deaths,
    /// When the next delayed message is due.
    next_due: Option<Instant>,
    ended: Vec<(u64, Change)>,
    /// Present if calls are made in transactions.
    initiator: Option<Initiator>,
    fed: Vec<Fed>,
}

impl Feeder {
    pub fn new(settings: &Settings) -> Self {
        let (jobs, calls, unreachable, suspects, deaths, next_due, ended, fed) = Default::default();
        let initiator = settings.transaction_timeout.map(Initiator::new);
        let settings = settings.clone();
        Self {
            settings,
            jobs,
            calls,
            unreachable,
            suspects,
            deaths,
            next_due,
            ended,
            initiator,
            fed,
        }
    }

    pub fn is_calling(&self) -> bool {
        let mut transactions = self.jobs.values().filter_map(|job| job.transaction.as_ref());
        !self.calls.is_empty() || !self.ended.is_empty() || transactions.any(|it| !it.has_ended())
    }

    /// Drops the transactions that were begun for calls which are no longer to be made.
    pub fn stop_feeding(&mut self, endpoint: &Rc<Endpoint>) {
        self.initiator.iter_mut().for_each(|it| it.want(endpoint, 0));
    }

    fn service_of(&self, subqueue: &Source) -> Option<String> {
        match (subqueue, &self.settings.service) {
            (Source::Calls(service), _) | (Source::Messages, Some(service)) => {
                Some(service.clone())
            }
            _ => None,
        }
    }

    /// Takes over a message whose removal an earlier instance has prepared, so that later messages
    /// wait for the decision. Returns false if the message is not one that is fed in transactions.
    pub fn adopt(&mut self, id: u64, subqueue: Source) -> bool {
        let service = self.service_of(&subqueue).filter(|_| self.initiator.is_some());
        let Some(service) = service else { return false };
        self.jobs
            .insert(id, Job { subqueue, service, stage: Stage::Committing, transaction: None });
        true
    }

    /// The next time at which the loop must run, even if no request arrives.
    pub fn due(&self) -> Option<Instant> {
        let jobs = self.jobs.values().filter_map(|job| match job.stage {
            Stage::RolledBack(_) if job.transaction.as_ref().is_some_and(Own::has_ended) => {
                Some(Instant::now())
            }
            Stage::Backoff(until) | Stage::WritePending(until, _) | Stage::RolledBack(until) => {
                Some(until)
            }
            _ => None,
        });
        let now = (!self.ended.is_empty()).then(Instant::now);
        let timers = [self.next_due, now, self.initiator.as_ref().and_then(Initiator::due)];
        jobs.chain(self.unreachable.values().copied()).chain(timers.into_iter().flatten()).min()
    }

    /// Begins the calls for which there is a message and a free concurrency slot.
    pub fn feed(
        &mut self,
        endpoint: &Rc<Endpoint>,
        store: &Store,
        held: &mut HashSet<u64>,
    ) -> Result<()> {
        let counts = store.counts();
        self.next_due = None;
        // The messages that lack only a transaction.
        let mut waiting = Vec::new();
        for subqueue in counts.subqueues.keys() {
            let Some(service) = self.service_of(subqueue) else { continue };
            // Replies are stored whatever their size, so they must not pile up without end.
            if counts.size > self.settings.max_size as u64
                && counts.subqueues.contains_key(&Source::Replies(service.clone()))
            {
                continue;
            }
            let busy = self.jobs.values().filter(|job| job.subqueue == *subqueue).count();
            for _ in busy..self.settings.concurrency {
                if self.unreachable.contains_key(subqueue) {
                    break;
                }
                let Some(id) = store.first(subqueue, held)? else {
                    self.next_due =
                        store.next_due(subqueue)?.into_iter().chain(self.next_due).min();
                    break;
                };
                if self.is_recovering(endpoint, &service) {
                    self.unreachable.insert(subqueue.clone(), Instant::now() + POLL_INTERVAL);
                } else if self.must_wait_for_isolation(id, &service) {
                    break;
                } else if self.initiator.as_ref().is_some_and(|it| !it.is_ready()) {
                    held.insert(id);
                    waiting.push(id);
                } else {
                    held.insert(id);
                    self.begin(endpoint, store, (id, subqueue, &service), held)?;
                }
            }
        }
        waiting.iter().for_each(|id| _ = held.remove(id));
        self.initiator.iter_mut().for_each(|it| it.want(endpoint, waiting.len()));
        Ok(())
    }

    /// Whether `service` is not to be called yet after a death.
    fn is_recovering(&mut self, endpoint: &Endpoint, service: &str) -> bool {
        let now = Instant::now();
        if self.deaths.is_recovering(service, now) {
            let is_offered = endpoint.wait_for_service(service, Duration::ZERO).is_ok();
            self.deaths.observe(service, is_offered, now);
        }
        self.deaths.is_recovering(service, now)
    }

    /// A suspect shares its service with no other message. Nor does it run beside another suspect,
    /// whose service may be in the same process.
    fn must_wait_for_isolation(&self, id: u64, service: &str) -> bool {
        let is_suspect = self.suspects.contains(&id);
        !self.suspects.is_empty()
            && self.calls.values().any(|other| match (is_suspect, self.suspects.contains(other)) {
                (true, true) => true,
                (false, false) => false,
                _ => self.jobs[other].service == service,
            })
    }

    fn begin(
        &mut self,
        endpoint: &Endpoint,
        store: &Store,
        (id, subqueue, service): (u64, &Source, &str),
        held: &mut HashSet<u64>,
    ) -> Result<()> {
        let stored = store.load(id)?;
        let (metadata, uid) = (&stored.metadata, stored.metadata.envelope.uid);
        let job = |stage, transaction| Job {
            subqueue: subqueue.clone(),
            service: service.into(),
            stage,
            transaction,
        };
        // An earlier instance of this service recorded the failure.
        if let Ok(left) = metadata.call_at.duration_since(SystemTime::now())
            && left <= self.settings.delay_after(metadata.envelope.tries.into())
        {
            self.jobs.insert(id, job(Stage::Backoff(Instant::now() + left), None));
            return Ok(());
        }
        let (keep_reply, alone) = (metadata.keep_reply, self.calls.is_empty());
        let transaction = self.initiator.as_mut().and_then(Initiator::take);
        let mut request = stored.message().on_behalf_of(uid);
        if let Some(transaction) = &transaction {
            request = request.in_transaction(&transaction.context);
        }
        self.jobs.insert(id, job(Stage::Called { keep_reply, uid, alone }, transaction));
        match endpoint.try_begin(service, request) {
            Ok(call) => {
                // If there are more, all of them have had company already.
                if self.calls.len() == 1 {
                    let other = self.calls.values().next().and_then(|id| self.jobs.get_mut(id));
                    if let Some(Job { stage: Stage::Called { alone, .. }, .. }) = other {
                        *alone = false;
                    }
                }
                self.calls.insert(call, id);
            }
            // This process is short of memory or descriptors.
            Err(error) if error.kind() == ErrorKind::System => self.postpone(id, held),
            Err(error) => self.failed(id, &error, held),
        }
        Ok(())
    }

    /// Collects replies and expired timers. Returns the change to write for each message.
    pub fn poll(
        &mut self,
        endpoint: &Endpoint,
        held: &mut HashSet<u64>,
    ) -> Result<Vec<(u64, Change)>> {
        if let Some(initiator) = &mut self.initiator {
            initiator.poll(endpoint);
            self.poll_transactions(held);
        }
        while let Some((call, outcome)) = endpoint.try_wait_any()? {
            let Some(id) = self.calls.remove(&call) else { continue };
            match outcome {
                Ok(reply) => self.replied(id, reply),
                Err(error) => self.failed(id, &error, held),
            }
        }
        let now = Instant::now();
        self.unreachable.retain(|_, until| *until > now);
        self.jobs.retain(|id, job| match &job.stage {
            Stage::Backoff(until) if *until <= now => !held.remove(id),
            Stage::WritePending(until, change) if *until <= now => {
                self.ended.push((*id, change.clone()));
                job.stage = Stage::Committing;
                true
            }
            _ => true,
        });
        Ok(std::mem::take(&mut self.ended))
    }

    /// Takes in what the coordinator has said, and counts the tries that were rolled back.
    fn poll_transactions(&mut self, held: &mut HashSet<u64>) {
        let mut rolled_back = Vec::new();
        for (&id, job) in &mut self.jobs {
            let Some(transaction) = &mut job.transaction else { continue };
            transaction.poll();
            if let Stage::RolledBack(until) = job.stage
                && (transaction.has_ended() || until <= Instant::now())
            {
                rolled_back.push((id, transaction.context.rollback_only()));
            }
        }
        for (id, reason) in rolled_back {
            let why = reason.map_or(ROLLED_BACK.into(), |it| format!("{ROLLED_BACK}: {it}"));
            self.failed(id, &Error::new(ErrorKind::Aborted, why), held);
        }
    }

    fn replied(&mut self, id: u64, reply: Reply) {
        let change = self.succeeded(id, reply);
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.stage = Stage::Committing;
        match (change, &job.transaction) {
            (Change::Remove(_, reply), Some(transaction)) => {
                self.fed.push(Fed { id, pass: transaction.context.pass(), reply })
            }
            (change, _) => self.conclude(id, change),
        }
    }

    /// Has `change` written, and rolls back the message's transaction if it has one.
    fn conclude(&mut self, id: u64, change: Change) {
        self.jobs.entry(id).and_modify(|it| (it.stage, it.transaction) = (Stage::Committing, None));
        self.ended.push((id, change));
    }

    /// The messages whose removal is now to join their transactions.
    pub fn take_fed(&mut self) -> Vec<Fed> {
        std::mem::take(&mut self.fed)
    }

    /// Ends a message's transaction, once the queue's own part is in it or has failed.
    pub fn end_transaction(&self, id: u64, own_part: Result<()>) {
        let Some(Job { transaction: Some(transaction), .. }) = self.jobs.get(&id) else { return };
        own_part.err().iter().for_each(|it| transaction.context.set_rollback_only(it.message()));
        transaction.end();
    }

    /// Records what has become of the queue's part in a message's transaction.
    pub fn settled(&mut self, id: u64, is_committed: bool, held: &mut HashSet<u64>) {
        match self.jobs.get_mut(&id) {
            Some(Job { stage, transaction: Some(_), .. }) if !is_committed => {
                *stage = Stage::RolledBack(Instant::now() + REASON_TIME)
            }
            // It was adopted and rolled back, or is done with.
            _ => _ = (self.jobs.remove(&id), held.remove(&id)),
        }
    }

    fn succeeded(&self, id: u64, reply: Reply) -> Change {
        let Job { service, stage: Stage::Called { keep_reply: true, uid, .. }, .. } =
            &self.jobs[&id]
        else {
            return Change::Remove(id, None);
        };
        if reply.body().len() as u64 > MAX_BODY {
            let why = format!("no reply of more than {MAX_BODY} bytes can be stored");
            return Change::Fail(id, why, Retry::InOrder);
        }
        let reply = Record::of(Source::Replies(service.clone()), *uid, reply.into_body());
        Change::Remove(id, Some(Record { answers: Some(id), ..reply }))
    }

    fn failed(&mut self, id: u64, error: &Error, held: &mut HashSet<u64>) {
        use ErrorKind::{Full, NoService, NoSupervisor, PeerDied, TimedOut};
        // An absent or busy service is no fault of the message's, and costs it no try.
        let absent = matches!(error.kind(), Full | NoService | NoSupervisor | PeerDied | TimedOut);
        let transaction = self.jobs.get_mut(&id).and_then(|job| job.transaction.as_mut());
        let has_lost_coordinator = transaction.is_some_and(|it| {
            it.poll();
            it.is_lost()
        });
        if absent && error.outcome() == Outcome::NotStarted || has_lost_coordinator {
            return self.postpone(id, held);
        }
        if error.kind() == PeerDied {
            let Job { service, stage, .. } = &self.jobs[&id];
            self.deaths.note(service, Instant::now());
            // Any of the open calls may have caused it, so none is charged until it has run alone.
            if self.suspects.insert(id) && matches!(stage, Stage::Called { alone: false, .. }) {
                return self.postpone(id, held);
            }
        }
        let is_final = error.reply().is_some_and(|reply| {
            reply.body().label() == DEAD_LETTER
                || usize::try_from(reply.code())
                    .is_ok_and(|code| self.settings.dead_letter_code == Some(code))
        });
        let retry = if is_final { Retry::Never } else { Retry::InOrder };
        self.conclude(id, Change::Fail(id, error.message().into(), retry));
    }

    fn postpone(&mut self, id: u64, held: &mut HashSet<u64>) {
        if let Some(job) = self.jobs.remove(&id) {
            held.remove(&id);
            self.unreachable.insert(job.subqueue, self.next_poll());
        }
    }

    /// Records the result of committing `change`.
    pub fn written(
        &mut self,
        id: u64,
        change: Change,
        result: &Result<u64>,
        held: &mut HashSet<u64>,
    ) {
        let stage = match (result, &change) {
            (Err(_), _) => Stage::WritePending(self.next_poll(), change),
            (Ok(tries @ 1..), Change::Fail(..)) => {
                Stage::Backoff(Instant::now() + self.settings.delay_after(*tries))
            }
            _ => {
                self.jobs.remove(&id);
                held.remove(&id);
                return;
            }
        };
        self.jobs.entry(id).and_modify(|job| job.stage = stage);
    }

    /// Forgets a message that has been removed, or is a dead letter.
    pub fn forget(&mut self, id: u64) {
        self.suspects.remove(&id);
    }

    fn next_poll(&self) -> Instant {
        let delay = self.settings.delay_after(1);
        Instant::now() + if delay.is_zero() { POLL_INTERVAL } else { delay }
    }
}
