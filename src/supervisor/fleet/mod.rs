//! The managed servers: what is to be started, drained and killed, and when. No I/O happens here.

mod group;
mod process;
mod scaler;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ringbus_ipc::clock::{NEVER, nanos};
use ringbus_ipc::process::Signal;
use serde::{Deserialize, Serialize};

use self::group::{Group, Mandate};
pub(super) use self::process::label;
use self::process::{OVERRUN_GRACE, Offers, Phase, Process};
pub(super) use self::scaler::Load;
use self::scaler::SAMPLE_PERIOD;
use super::config::{MAX_INSTANCES, Server};
use super::quotas::Quotas;
use super::registry::{Conn, Registry};
use crate::error::{Error, ErrorKind, Refusal, Result};
use crate::identity::ClientId;
use crate::policy::within;
use crate::protocol::{Address, Badge};
use crate::status::ServerStatus;

/// Names a managed process. Unlike its badge, it is no secret.
pub(super) type Serial = u64;

/// What the fleet wants done.
#[derive(Debug, PartialEq)]
pub(super) enum Deed {
    Start(Serial, Arc<Server>),
    Signal(Serial, Signal),
    Drain(ClientId),
    Outdate(Address),
    /// Read the counters, and hand them to [`Fleet::sample`].
    Sample,
    /// What [`Fleet::memo`] gives has changed.
    Remember,
    /// The order that came on this connection has run its course.
    Answer(Conn, Result<(), Refusal>),
    Note(String),
    Warn(String),
    /// Every server has started, or has failed to. Said once.
    Ready,
    /// The bus is going down, and the last process has gone.
    Finished,
}

/// What the fleet can see of the bus while it acts, and what it has decided so far.
pub(super) struct Turn<'a> {
    now: u64,
    registry: &'a Registry,
    last_serial: &'a mut Serial,
    deeds: &'a mut Vec<Deed>,
}

/// How a process ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Exit {
    pub clean: bool,
    /// What follows its name in a sentence, such as "exited with status 1".
    pub how: String,
    pub last_words: Option<String>,
}

/// A process that an earlier supervisor started, and that still runs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Survivor {
    pub serial: Serial,
    pub server: String,
    pub pid: u32,
    pub badge: Badge,
    pub fingerprint: u64,
    pub started: u64,
}

/// What has happened to an endpoint that showed a badge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum News {
    Joined,
    Changed,
    /// It has looked for a queue to take messages from.
    Consumes,
    /// It has begun to drain.
    Parting,
    Overran,
    Recovered,
    Left,
}

/// What the next supervisor should know of a server, and could not find out for itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ServerMemo {
    pinned: Option<usize>,
    known: Offers,
}

/// An operator who is waiting for one server, or for all, to come to rest.
#[derive(Debug)]
struct Waiter {
    conn: Conn,
    server: Option<String>,
    setbacks: Vec<String>,
}

impl Waiter {
    fn concerns(&self, name: &str) -> bool {
        self.server.as_deref().is_none_or(|server| server == name)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Opening,
    Open,
    Closing,
}

#[derive(Debug)]
pub(super) struct Fleet {
    groups: BTreeMap<String, Group>,
    waiters: Vec<Waiter>,
    stage: Stage,
    sample_at: u64,
    last_serial: Serial,
    deeds: Vec<Deed>,
}

/// Borrows the parts of a fleet that are not its groups.
macro_rules! turn {
    ($fleet:ident, $now:expr, $registry:expr) => {
        &mut Turn {
            now: $now,
            registry: $registry,
            last_serial: &mut $fleet.last_serial,
            deeds: &mut $fleet.deeds,
        }
    };
}

impl Fleet {
    pub fn new(
        now: u64,
        servers: Vec<Server>,
        survivors: Vec<Survivor>,
        mut memo: BTreeMap<String, ServerMemo>,
    ) -> Self {
        let mut group = |server: Server, mandate| {
            let ServerMemo { pinned, known } = memo.remove(&server.name).unwrap_or_default();
            // The size was ordered under another configuration.
            let pinned = pinned.filter(|&size| server.allows(size));
            let mut group = Group::new(server, mandate);
            (group.pinned, group.known) = (pinned, known);
            group
        };
        let mut groups = BTreeMap::new();
        for server in servers {
            groups.insert(server.name.clone(), group(server, Mandate::Declared));
        }
        let last_serial = survivors.iter().map(|survivor| survivor.serial).max().unwrap_or(0);
        for survivor in survivors {
            let stray = |name: &String| group(Server::new(name, [""]), Mandate::Stray);
            groups.entry(survivor.server.clone()).or_insert_with_key(stray).adopt(survivor, now);
        }
        let (waiters, deeds) = Default::default();
        Self { groups, waiters, stage: Stage::Opening, sample_at: NEVER, last_serial, deeds }
    }

    pub fn next_timer(&self) -> u64 {
        self.groups.values().map(Group::next_timer).fold(self.sample_at, u64::min)
    }

    pub fn status(&self, now: u64) -> Vec<ServerStatus> {
        self.groups.values().map(|group| group.status(now)).collect()
    }

    pub fn memo(&self) -> BTreeMap<String, ServerMemo> {
        let memo = |group: &Group| ServerMemo { pinned: group.pinned, known: group.known.clone() };
        self.groups.iter().map(|(name, group)| (name.clone(), memo(group))).collect()
    }

    /// Whether a managed server is likely to offer `service` shortly.
    pub fn expects(&self, service: &str) -> bool {
        self.groups.values().any(|group| group.expects(service))
    }

    pub fn is_closing(&self) -> bool {
        self.stage == Stage::Closing
    }

    pub fn started(&mut self, serial: Serial, pid: u32, badge: Badge) {
        if let Some((group, index)) = locate(&mut self.groups, |process| process.serial == serial) {
            (group.processes[index].pid, group.processes[index].badge) = (pid, Some(badge));
        }
    }

    pub fn exited(&mut self, now: u64, registry: &Registry, serial: Serial, exit: Exit) {
        if let Some((group, index)) = locate(&mut self.groups, |process| process.serial == serial) {
            group.exited(index, exit, turn!(self, now, registry));
        }
    }

    pub fn hear(&mut self, now: u64, registry: &Registry, from: (ClientId, Badge), news: News) {
        let (client, badge) = from;
        let Some((group, index)) = locate(&mut self.groups, |p| p.badge == Some(badge)) else {
            return;
        };
        let process = &mut group.processes[index];
        match news {
            News::Joined => {
                process.clients.insert(client);
                if process.phase == Phase::Draining {
                    self.deeds.push(Deed::Drain(client));
                }
            }
            News::Changed | News::Parting => {}
            News::Consumes => _ = process.consumers.insert(client),
            News::Overran => _ = process.stuck.entry(client).or_insert(now + OVERRUN_GRACE),
            News::Recovered => _ = process.stuck.remove(&client),
            News::Left => {
                process.clients.remove(&client);
                process.consumers.remove(&client);
                process.stuck.remove(&client);
            }
        }
        process.changed(now, registry);
        if news == News::Parting && process.phase == Phase::Ready {
            // It is leaving by its own choice, so its callers are to wait for its successor.
            process.quiet_at = now.saturating_add(nanos(group.server.drain_timeout));
        }
    }

    /// Notes that someone is about to call `service`. Returns whether that is of interest.
    pub fn called(&mut self, now: u64, registry: &Registry, service: &str) -> bool {
        let mut woken = false;
        for group in self.groups.values_mut().filter(|group| group.is_elastic()) {
            let own = |(client, _)| group.processes.iter().any(|p| p.clients.contains(&client));
            if registry.instances(service).any(own) {
                group.scaler.wake(now);
                woken = true;
            }
        }
        woken
    }

    pub fn sample(&mut self, now: u64, registry: &Registry, loads: &HashMap<ClientId, Load>) {
        for group in self.groups.values_mut().filter(|group| group.scaler.awake) {
            group.sample(loads, turn!(self, now, registry));
        }
    }

    pub fn configure(&mut self, now: u64, registry: &Registry, servers: Vec<Server>) {
        self.groups.values_mut().for_each(|group| group.mandate = Mandate::Dismissed);
        for server in servers {
            let new = || Group::new(server.clone(), Mandate::Declared);
            let group = self.groups.entry(server.name.clone()).or_insert_with(new);
            group.declare(server, turn!(self, now, registry));
        }
        self.deeds.push(Deed::Remember);
    }

    pub fn scale(&mut self, now: u64, registry: &Registry, name: &str, size: usize) -> Result<()> {
        within("instances", Some(size), 0, MAX_INSTANCES)?;
        let group = declared(&mut self.groups, name)?;
        if !group.server.allows(size) {
            let message = format!("server {name:?} runs as one process; scale it to 0 or 1");
            return Err(Error::invalid(message));
        }
        group.pinned = Some(size);
        group.replace(|_| false, turn!(self, now, registry));
        self.deeds.push(Deed::Remember);
        Ok(())
    }

    pub fn restart(&mut self, now: u64, registry: &Registry, name: &str) -> Result<()> {
        let group = declared(&mut self.groups, name)?;
        if group.wanted() == 0 {
            let message = format!("server {name:?} is stopped; start it with `ringbus scale`");
            return Err(Error::invalid(message));
        }
        group.replace(|_| true, turn!(self, now, registry));
        Ok(())
    }

    /// Has `conn` answered once `server`, or every server, has come to rest.
    pub fn await_rest(&mut self, conn: Conn, server: Option<String>) {
        self.waiters.push(Waiter { conn, server, setbacks: Vec::new() });
    }

    pub fn close(&mut self) {
        self.stage = Stage::Closing;
        let answer = |waiter: Waiter| Deed::Answer(waiter.conn, Err(going_down().into()));
        self.deeds.extend(self.waiters.drain(..).map(answer));
        for group in self.groups.values_mut().filter(|group| group.mandate == Mandate::Declared) {
            group.mandate = Mandate::Lingering;
            group.processes.iter_mut().for_each(|process| process.outdated = false);
        }
    }

    pub fn kill(&mut self, now: u64, registry: &Registry) {
        for process in self.groups.values_mut().flat_map(|group| &mut group.processes) {
            process.signal(Signal::Kill, turn!(self, now, registry));
        }
    }

    /// Dismisses the servers that no other has called, so that a call in hand can still make its
    /// own calls. Servers that call each other go together.
    fn dismiss_callers_first(&mut self, quotas: &Quotas) {
        let calls = |caller: &Group, called: &Group| {
            caller.server.name != called.server.name
                && caller
                    .clients()
                    .any(|from| called.clients().any(|to| quotas.is_linked(from, to)))
        };
        let is_free = |group: &Group| !self.groups.values().any(|other| calls(other, group));
        let going: Vec<bool> = (self.groups.values())
            .map(|group| group.mandate == Mandate::Dismissed || is_free(group))
            .collect();
        let mut pairs = self.groups.values().zip(&going);
        let deadlocked = !pairs.any(|(group, &goes)| goes && !group.processes.is_empty());
        for (group, goes) in self.groups.values_mut().zip(going) {
            if goes || deadlocked {
                group.mandate = Mandate::Dismissed;
            }
        }
    }

    /// Acts on all that the fleet has been told, and on the time.
    pub fn settle(&mut self, now: u64, registry: &Registry, quotas: &Quotas) -> Vec<Deed> {
        if self.is_closing() {
            self.dismiss_callers_first(quotas);
        }
        for (name, group) in &mut self.groups {
            group.reconcile(turn!(self, now, registry));
            if let Some(setback) = group.setback.take() {
                let waiters = self.waiters.iter_mut().filter(|waiter| waiter.concerns(name));
                waiters.for_each(|waiter| waiter.setbacks.push(setback.clone()));
            }
        }
        self.groups.retain(|_, g| g.mandate == Mandate::Declared || !g.processes.is_empty());
        self.answer_waiters();

        if !self.groups.values().any(|group| group.scaler.awake) {
            self.sample_at = NEVER;
        } else if self.sample_at == NEVER || now >= self.sample_at {
            self.deeds.extend((self.sample_at != NEVER).then_some(Deed::Sample));
            self.sample_at = now + SAMPLE_PERIOD;
        }
        let has_begun = |group: &Group| group.is_steady() || group.has_failed_before();
        if self.stage == Stage::Opening && self.groups.values().all(has_begun) {
            self.stage = Stage::Open;
            self.deeds.push(Deed::Ready);
        } else if self.is_closing() && self.groups.is_empty() {
            self.deeds.push(Deed::Finished);
        }
        std::mem::take(&mut self.deeds)
    }

    fn answer_waiters(&mut self) {
        let at_rest = |waiter: &mut Waiter| {
            self.groups.iter().all(|(name, group)| !waiter.concerns(name) || group.is_steady())
        };
        for Waiter { conn, setbacks, .. } in self.waiters.extract_if(.., at_rest) {
            let failure = Error::new(ErrorKind::Aborted, setbacks.join("; "));
            let result = if setbacks.is_empty() { Ok(()) } else { Err(failure.into()) };
            self.deeds.push(Deed::Answer(conn, result));
        }
    }
}

pub(super) fn going_down() -> Error {
    Error::new(ErrorKind::NoSupervisor, "the bus is going down")
}

fn locate(
    groups: &mut BTreeMap<String, Group>,
    which: impl Fn(&Process) -> bool,
) -> Option<(&mut Group, usize)> {
    groups.values_mut().find_map(|group| {
        let index = group.processes.iter().position(&which)?;
        Some((group, index))
    })
}

fn declared<'a>(groups: &'a mut BTreeMap<String, Group>, name: &str) -> Result<&'a mut Group> {
    groups.get_mut(name).filter(|group| group.mandate == Mandate::Declared).ok_or_else(|| {
        let message = format!("the configuration has no server {name:?}; see `ringbus status`");
        Error::new(ErrorKind::NoService, message)
    })
}
