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
    Settling,
    /// It has failed, and keeps its place until then.
    Resting(Instant),
    /// Its outcome found no room on disk. Calling again would repeat the work for nothing.
    Unwritten(Instant, Change),
}

/// A message that the feeder holds.
struct Job {
    line: Source,
    service: String,
    stage: Stage,
}

pub struct Feeder {
    settings: Settings,
    jobs: HashMap<u64, Job>,
    calls: HashMap<Call, u64>,
    /// The lines whose service could not be reached, and when to look for it again.
    unreached: BTreeMap<Source, Instant>,
    ended: Vec<(u64, Change)>,
}

impl Feeder {
    pub fn new(settings: &Settings) -> Self {
        let (jobs, calls, unreached, ended) = Default::default();
        Self { settings: settings.clone(), jobs, calls, unreached, ended }
    }

    pub fn is_calling(&self) -> bool {
        !self.calls.is_empty() || !self.ended.is_empty()
    }

    /// When there will be something to do, unless something arrives first.
    pub fn due(&self) -> Option<Instant> {
        let jobs = self.jobs.values().filter_map(|job| match job.stage {
            Stage::Resting(until) | Stage::Unwritten(until, _) => Some(until),
            _ => None,
        });
        let now = (!self.ended.is_empty()).then(Instant::now);
        jobs.chain(self.unreached.values().copied()).chain(now).min()
    }

    /// Begins the calls for which there is a message and a free place.
    pub fn feed(
        &mut self,
        endpoint: &Endpoint,
        store: &Store,
        held: &mut HashSet<u64>,
    ) -> Result<()> {
        let tally = store.tally();
        for line in tally.lines.keys() {
            let service = match (line, &self.settings.service) {
                (Source::Calls(service), _) | (Source::Messages, Some(service)) => service.clone(),
                _ => continue,
            };
            // Replies are stored whatever their size, so they must not pile up without end.
            let swollen = tally.size > self.settings.max_size as u64
                && tally.lines.contains_key(&Source::Replies(service.clone()));
            let mut busy = self.jobs.values().filter(|job| job.line == *line).count();
            while busy < self.settings.concurrency && !swollen && !self.unreached.contains_key(line)
            {
                let Some(stored) = store.next(line, held)? else { break };
                let (facts, id) = (&stored.facts, stored.facts.envelope.id);
                let stage = Stage::Called { keep_reply: facts.keep_reply, uid: facts.envelope.uid };
                self.jobs.insert(id, Job { line: line.clone(), service: service.clone(), stage });
                held.insert(id);
                busy += 1;
                match endpoint
                    .try_begin(&service, stored.message().on_behalf_of(facts.envelope.uid))
                {
                    Ok(call) => _ = self.calls.insert(call, id),
                    // This process is short of memory or descriptors.
                    Err(error) if error.kind() == ErrorKind::System => self.put_off(id, held),
                    Err(error) => self.failed(id, &error, held),
                }
            }
        }
        Ok(())
    }

    /// Takes in replies and the passing of time. Returns what to write, for each message.
    pub fn hear(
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
        self.unreached.retain(|_, until| *until > now);
        self.jobs.retain(|id, job| match &job.stage {
            Stage::Resting(until) if *until <= now => !held.remove(id),
            Stage::Unwritten(until, change) if *until <= now => {
                self.ended.push((*id, change.clone()));
                job.stage = Stage::Settling;
                true
            }
            _ => true,
        });
        Ok(std::mem::take(&mut self.ended))
    }

    /// An absent or busy service is no fault of the message's, and costs it no try.
    fn failed(&mut self, id: u64, error: &Error, held: &mut HashSet<u64>) {
        use ErrorKind::{Full, NoService, NoSupervisor, PeerDied, TimedOut};
        let unreached =
            matches!(error.kind(), Full | NoService | NoSupervisor | PeerDied | TimedOut);
        if unreached && error.outcome() == Outcome::NotStarted {
            self.put_off(id, held);
        } else {
            self.ended.push((id, Change::Fail(id, error.message().into())));
        }
    }

    fn put_off(&mut self, id: u64, held: &mut HashSet<u64>) {
        if let Some(job) = self.jobs.remove(&id) {
            held.remove(&id);
            self.unreached.insert(job.line, self.after(0));
        }
    }

    /// Hears how the writing of `change` went.
    pub fn written(
        &mut self,
        id: u64,
        change: Change,
        result: &Result<u64>,
        held: &mut HashSet<u64>,
    ) {
        let stage = match (result, &change) {
            (Err(_), _) => Stage::Unwritten(self.after(0), change),
            (Ok(tries @ 1..), Change::Fail(..)) => Stage::Resting(self.after(tries - 1)),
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
