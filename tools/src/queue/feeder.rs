//! Calls services with a queue's messages, and tries again when they fail.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use ringbus::queue::Source;
use ringbus::{Call, Endpoint, Error, ErrorKind, Outcome, Result};

use super::rows::Record;
use super::settings::Settings;
use super::store::{Change, MAX_BODY, Store};

/// How often the delay before a retry doubles.
const MAX_DOUBLINGS: u64 = 6;

enum Stage {
    Called {
        keep_reply: bool,
        uid: u32,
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
    /// The subqueues whose service could not be reached, and when to look for it again.
    unreachable: BTreeMap<Source, Instant>,
    ended: Vec<(u64, Change)>,
}

impl Feeder {
    pub fn new(settings: &Settings) -> Self {
        let (jobs, calls, unreachable, ended) = Default::default();
        Self { settings: settings.clone(), jobs, calls, unreachable, ended }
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
        jobs.chain(self.unreachable.values().copied()).chain(now).min()
    }

    /// Begins the calls for which there is a message and a free concurrency slot.
    pub fn feed(
        &mut self,
        endpoint: &Endpoint,
        store: &Store,
        held: &mut HashSet<u64>,
    ) -> Result<()> {
        let counts = store.counts();
        for subqueue in counts.subqueues.keys() {
            let service = match (subqueue, &self.settings.service) {
                (Source::Calls(service), _) | (Source::Messages, Some(service)) => service.clone(),
                _ => continue,
            };
            // Replies are stored whatever their size, so they must not pile up without end.
            let replies_full = counts.size > self.settings.max_size as u64
                && counts.subqueues.contains_key(&Source::Replies(service.clone()));
            let mut busy = self.jobs.values().filter(|job| job.subqueue == *subqueue).count();
            while busy < self.settings.concurrency
                && !replies_full
                && !self.unreachable.contains_key(subqueue)
            {
                let Some(stored) = store.next(subqueue, held)? else { break };
                let (metadata, id) = (&stored.metadata, stored.metadata.envelope.id);
                let stage =
                    Stage::Called { keep_reply: metadata.keep_reply, uid: metadata.envelope.uid };
                self.jobs.insert(
                    id,
                    Job { subqueue: subqueue.clone(), service: service.clone(), stage },
                );
                held.insert(id);
                busy += 1;
                match endpoint
                    .try_begin(&service, stored.message().on_behalf_of(metadata.envelope.uid))
                {
                    Ok(call) => _ = self.calls.insert(call, id),
                    // This process is short of memory or descriptors.
                    Err(error) if error.kind() == ErrorKind::System => self.postpone(id, held),
                    Err(error) => self.failed(id, &error, held),
                }
            }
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
            match (outcome, &self.jobs[&id]) {
                (Ok(reply), Job { stage: Stage::Called { keep_reply: true, .. }, .. })
                    if reply.body().len() as u64 > MAX_BODY =>
                {
                    let why = format!("no reply of more than {MAX_BODY} bytes can be stored");
                    self.ended.push((id, Change::Fail(id, why)));
                }
                (
                    Ok(reply),
                    Job { service, stage: Stage::Called { keep_reply: true, uid }, .. },
                ) => {
                    let reply =
                        Record::of(Source::Replies(service.clone()), *uid, reply.into_body());
                    let reply = Record { answers: Some(id), ..reply };
                    self.ended.push((id, Change::Remove(id, Some(reply))));
                }
                (Ok(_), _) => self.ended.push((id, Change::Remove(id, None))),
                (Err(error), _) => self.failed(id, &error, held),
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

    /// An absent or busy service is no fault of the message's, and costs it no try.
    fn failed(&mut self, id: u64, error: &Error, held: &mut HashSet<u64>) {
        use ErrorKind::{Full, NoService, NoSupervisor, PeerDied, TimedOut};
        let absent = matches!(error.kind(), Full | NoService | NoSupervisor | PeerDied | TimedOut);
        if absent && error.outcome() == Outcome::NotStarted {
            self.postpone(id, held);
        } else {
            self.ended.push((id, Change::Fail(id, error.message().into())));
        }
    }

    fn postpone(&mut self, id: u64, held: &mut HashSet<u64>) {
        if let Some(job) = self.jobs.remove(&id) {
            held.remove(&id);
            self.unreachable.insert(job.subqueue, self.after(0));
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
            (Err(_), _) => Stage::WritePending(self.after(0), change),
            (Ok(tries @ 1..), Change::Fail(..)) => Stage::Backoff(self.after(tries - 1)),
            _ => {
                self.jobs.remove(&id);
                held.remove(&id);
                return;
            }
        };
        self.jobs.entry(id).and_modify(|job| job.stage = stage);
    }

    fn after(&self, doublings: u64) -> Instant {
        const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        Instant::now() + self.settings.retry_delay.min(YEAR) * (1 << doublings.min(MAX_DOUBLINGS))
    }
}
