//! Calls services with a queue's messages, and tries again when they fail.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant, SystemTime};

use ringbus::queue::Source;
use ringbus::queue::wire::DEAD_LETTER;
use ringbus::{Call, Endpoint, Error, ErrorKind, Outcome, Reply, Result};

use super::deaths::Deaths;
use super::settings::Settings;
use super::store::{Change, MAX_BODY, Record, Retry, Store};

/// How often to look for a service that has died. If `retry_delay` is zero, also how soon an absent
/// service or a failed write is tried again.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

enum Stage {
    Called {
        keep_reply: bool,
        uid: u32,
        /// Whether no other call has been open at the same time.
        alone: bool,
    },
    /// Its outcome is being written.
    Committing,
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
}

impl Feeder {
    pub fn new(settings: &Settings) -> Self {
        let (jobs, calls, unreachable, suspects, deaths, next_due, ended) = Default::default();
        let settings = settings.clone();
        Self { settings, jobs, calls, unreachable, suspects, deaths, next_due, ended }
    }

    pub fn is_calling(&self) -> bool {
        !self.calls.is_empty() || !self.ended.is_empty()
    }

    /// The next time at which the loop must run, even if no request arrives.
    pub fn due(&self) -> Option<Instant> {
        let jobs = self.jobs.values().filter_map(|job| match job.stage {
            Stage::Backoff(until) | Stage::WritePending(until, _) => Some(until),
            _ => None,
        });
        let now = (!self.ended.is_empty()).then(Instant::now);
        jobs.chain(self.unreachable.values().copied()).chain(self.next_due).chain(now).min()
    }

    /// Begins the calls for which there is a message and a free concurrency slot.
    pub fn feed(
        &mut self,
        endpoint: &Endpoint,
        store: &Store,
        held: &mut HashSet<u64>,
    ) -> Result<()> {
        let counts = store.counts();
        self.next_due = None;
        for subqueue in counts.subqueues.keys() {
            let service = match (subqueue, &self.settings.service) {
                (Source::Calls(service), _) | (Source::Messages, Some(service)) => service.clone(),
                _ => continue,
            };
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
                } else {
                    held.insert(id);
                    self.begin(endpoint, store, (id, subqueue, &service), held)?;
                }
            }
        }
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
        let job = |stage| Job { subqueue: subqueue.clone(), service: service.into(), stage };
        // An earlier instance of this service recorded the failure.
        if let Ok(left) = metadata.call_at.duration_since(SystemTime::now())
            && left <= self.settings.delay_after(metadata.envelope.tries.into())
        {
            self.jobs.insert(id, job(Stage::Backoff(Instant::now() + left)));
            return Ok(());
        }
        let (keep_reply, alone) = (metadata.keep_reply, self.calls.is_empty());
        self.jobs.insert(id, job(Stage::Called { keep_reply, uid, alone }));
        match endpoint.try_begin(service, stored.message().on_behalf_of(uid)) {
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
        while let Some((call, outcome)) = endpoint.try_wait_any()? {
            let Some(id) = self.calls.remove(&call) else { continue };
            match outcome {
                Ok(reply) => self.ended.push((id, self.succeeded(id, reply))),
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
        if absent && error.outcome() == Outcome::NotStarted {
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
        self.ended.push((id, Change::Fail(id, error.message().into(), retry)));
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
