//! The processes of one managed server: how many there should be, which start and which leave.

use std::collections::HashMap;
use std::sync::Arc;

use ringbus_ipc::clock::{NEVER, nanos};
use ringbus_ipc::process::Signal;

use super::process::{Offers, Phase, Process, QUIET_TIME, label};
use super::scaler::{Load, Scaler};
use super::{Deed, Exit, Survivor, Turn};
use crate::identity::ClientId;
use crate::protocol::Address;
use crate::status::{ServerState, ServerStatus};
use crate::supervisor::config::Server;
use crate::supervisor::registry::Registry;

/// A process that was ready and lived this long ends a run of failures.
pub(super) const HEALTHY_TIME: u64 = 10_000_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mandate {
    Declared,
    /// An earlier supervisor ran it, and this one's configuration does not have it. That may be a
    /// slip, so its processes are left to run until a reload confirms it.
    Stray,
    /// The bus is going down. Until its turn comes, it keeps its processes and gets no more.
    Lingering,
    /// It is to go altogether.
    Dismissed,
}

/// A start that is being put off.
#[derive(Debug)]
struct Vacancy {
    until: u64,
    strikes: usize,
}

#[derive(Debug)]
pub(super) struct Group {
    pub server: Arc<Server>,
    pub mandate: Mandate,
    /// The size that an operator has asked for.
    pub pinned: Option<usize>,
    pub scaler: Scaler,
    /// Oldest first.
    pub processes: Vec<Process>,
    /// What its processes have been seen to offer.
    pub known: Offers,
    /// Why what was last asked of it cannot be done. The fleet takes it to those who wait.
    pub setback: Option<String>,
    vacancies: Vec<Vacancy>,
    given_up: bool,
    restarts: u64,
    reason: Option<String>,
}

impl Group {
    pub fn new(server: Server, mandate: Mandate) -> Self {
        let mut scaler = Scaler::default();
        scaler.size = server.instances;
        Self {
            server: Arc::new(server),
            mandate,
            pinned: None,
            scaler,
            processes: Vec::new(),
            known: Offers::new(),
            setback: None,
            vacancies: Vec::new(),
            given_up: false,
            restarts: 0,
            reason: None,
        }
    }

    fn count(&self, which: impl Fn(&Process) -> bool) -> usize {
        self.processes.iter().filter(|process| !process.is_leaving() && which(process)).count()
    }

    pub fn wanted(&self) -> usize {
        match self.mandate {
            Mandate::Declared => self.pinned.unwrap_or(self.scaler.size),
            Mandate::Stray | Mandate::Lingering => self.count(|_| true),
            Mandate::Dismissed => 0,
        }
    }

    pub fn is_elastic(&self) -> bool {
        self.mandate == Mandate::Declared
            && self.pinned.is_none()
            && self.server.most() > self.server.instances
    }

    /// Whether nothing is under way.
    pub fn is_steady(&self) -> bool {
        let at_rest = |process: &Process| process.phase == Phase::Ready && !process.outdated;
        self.vacancies.is_empty() && self.processes.iter().all(at_rest)
    }

    pub fn has_failed_before(&self) -> bool {
        self.reason.is_some()
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.processes.iter().flat_map(|process| process.clients.iter().copied())
    }

    pub fn next_timer(&self) -> u64 {
        let vacancies = self.vacancies.iter().map(|vacancy| vacancy.until);
        self.processes.iter().map(Process::next_timer).chain(vacancies).min().unwrap_or(NEVER)
    }

    /// Whether a call to `service`, which nothing offers now, is worth holding for this server.
    pub fn expects(&self, service: &str) -> bool {
        if self.given_up || self.wanted() == 0 {
            return false;
        }
        if self.known.is_empty() && self.server.provides.is_empty() {
            // There is no knowing yet what it will offer.
            return self.count(|process| process.phase == Phase::Starting) > 0;
        }
        // A process that dies loses its endpoints a moment before it is seen to end.
        let in_flux = !self.is_steady() || self.processes.iter().any(|p| p.quiet_at != NEVER);
        in_flux
            && (self.server.provides.iter().any(|name| name == service)
                || self.known.contains(&Address::Service(service.to_owned())))
    }

    pub fn adopt(&mut self, survivor: Survivor, now: u64) {
        let Survivor { serial, pid, badge, fingerprint, started, .. } = survivor;
        self.processes.push(Process {
            pid,
            badge: Some(badge),
            started,
            adopted: true,
            outdated: self.mandate == Mandate::Declared && fingerprint != self.server.fingerprint(),
            serves: !self.known.is_empty(),
            ..Process::new(serial, fingerprint, now, self.server.start_timeout)
        });
        self.scaler.size = self.processes.len().clamp(self.server.instances, self.server.most());
    }

    pub fn declare(&mut self, server: Server, turn: &mut Turn<'_>) {
        let fingerprint = server.fingerprint();
        self.scaler.size = self.scaler.size.clamp(server.instances, server.most());
        self.scaler.wake(turn.now);
        (self.server, self.mandate, self.pinned) = (Arc::new(server), Mandate::Declared, None);
        self.replace(|process| process.fingerprint != fingerprint, turn);
    }

    /// Starts replacing some processes, and forgets past failures.
    pub fn replace(&mut self, which: impl Fn(&Process) -> bool, turn: &mut Turn<'_>) {
        if let Some(index) = self.processes.iter().position(|p| p.phase == Phase::Ready) {
            self.learn(index, turn);
        }
        self.given_up = false;
        self.vacancies.clear();
        for process in &mut self.processes {
            process.outdated |= which(process);
        }
    }

    fn learn(&mut self, index: usize, turn: &mut Turn<'_>) {
        let offers = self.processes[index].offers(turn.registry);
        if !offers.is_empty() && offers != self.known {
            self.known = offers;
            turn.deeds.push(Deed::Remember);
        }
    }

    fn label(&self, index: usize) -> String {
        label(&self.server.name, self.processes[index].pid)
    }

    pub fn exited(&mut self, index: usize, exit: Exit, turn: &mut Turn<'_>) {
        let label = self.label(index);
        let process = self.processes.remove(index);
        if process.is_leaving() {
            return turn.deeds.push(Deed::Note(format!("{label} {}", exit.how)));
        }
        let lived = turn.now.saturating_sub(process.started);
        let long_enough = if exit.clean { QUIET_TIME } else { HEALTHY_TIME };
        let sound = (process.phase == Phase::Ready || process.adopted) && lived >= long_enough;
        let reason = match exit.last_words.filter(|_| !exit.clean) {
            Some(words) => format!("{} (last output: {words})", exit.how),
            None => exit.how,
        };
        self.lost(&process, &label, sound, reason, turn);
    }

    /// Arranges for a successor to `process`, which has ended or is being killed. It was `sound` if
    /// its end says nothing of its successor's chances.
    fn lost(
        &mut self,
        process: &Process,
        label: &str,
        sound: bool,
        reason: String,
        turn: &mut Turn<'_>,
    ) {
        let (server, name) = (self.server.clone(), &self.server.name);
        turn.deeds.push(Deed::Warn(format!("{label} {reason}")));
        let strikes = if sound { 1 } else { process.strikes + 1 };
        let hopeless = strikes > server.max_restarts;
        let replacing = self.count(|process| process.outdated) > 0;
        let mut setback = None;
        if replacing && (hopeless || !(sound || process.outdated)) {
            self.processes.iter_mut().for_each(|process| process.outdated = false);
            setback = Some(format!("kept its old instances, because a new one {reason}"));
        }
        if hopeless {
            self.vacancies.clear();
            let times =
                if strikes == 1 { "once".into() } else { format!("{strikes} times in a row") };
            setback = Some(format!("was given up after failing {times}; the last one {reason}"));
            self.known.clear();
        } else {
            let delay = nanos(server.backoff).saturating_mul(1 << (strikes - 1).min(32));
            let until = turn.now.saturating_add(delay.min(nanos(server.max_backoff)));
            self.vacancies.push(Vacancy { until, strikes });
        }
        // A sibling that dies of old age earns the server another try.
        self.given_up = hopeless || (self.given_up && !sound);
        self.restarts += 1;
        if let Some(setback) = &setback {
            turn.deeds.push(Deed::Warn(format!("{name} {setback}")));
            self.setback = Some(format!("server {name:?} {setback}"));
        }
        if hopeless || !self.given_up {
            self.reason = Some(setback.unwrap_or(reason));
        }
    }

    /// Ends a process that is no use, and arranges for its successor at once.
    fn condemn(&mut self, index: usize, signal: Signal, reason: &str, turn: &mut Turn<'_>) {
        let label = self.label(index);
        let mut process = self.processes.remove(index);
        if !process.is_leaving() {
            // A caller can make a handler overrun, and must not get the server given up that way.
            self.lost(&process, &label, signal == Signal::Kill, reason.into(), turn);
        }
        process.signal(signal, turn);
        self.processes.insert(index, process);
    }

    /// `late` says that its time to start is up.
    fn is_ready(&self, process: &Process, late: bool, registry: &Registry) -> bool {
        let (count, provides) = (process.offer_count, &self.server.provides);
        if late && process.adopted {
            // It may only be too busy to come back.
            true
        } else if !provides.is_empty() {
            let own = |(client, _)| process.clients.contains(&client);
            provides.iter().all(|service| registry.instances(service).any(own))
        } else if late || process.quiet_at == NEVER {
            count > 0 || self.known.is_empty()
        } else {
            // The count comes first, so that a long run of adverts is not compared at each one.
            (1..=count).contains(&self.known.len())
                && self.known.is_subset(&process.offers(registry))
        }
    }

    /// Moves a process on. Returns false if it is beyond help, and is to be forgotten.
    fn advance(&mut self, index: usize, turn: &mut Turn<'_>) -> bool {
        let process = &mut self.processes[index];
        if turn.now >= process.quiet_at {
            process.quiet_at = NEVER;
            if process.phase == Phase::Ready {
                self.learn(index, turn);
            }
        }
        let process = &self.processes[index];
        let late = turn.now >= process.deadline;
        let mut escalate = |group: &mut Self, signal, complaint| {
            turn.deeds.push(Deed::Warn(format!("{} {complaint}", group.label(index))));
            group.processes[index].signal(signal, turn);
        };
        match process.phase {
            Phase::Draining if late => {
                escalate(self, Signal::Terminate, "has passed `drain_timeout`; sending SIGTERM");
            }
            Phase::Terminated if late => {
                escalate(self, Signal::Kill, "has not obeyed SIGTERM; sending SIGKILL");
            }
            Phase::Killed if late => {
                turn.deeds.push(Deed::Warn(format!("{} cannot be killed", self.label(index))));
                return false;
            }
            _ if turn.now >= process.kill_at() => {
                self.condemn(index, Signal::Kill, "was stuck past a service's `time_limit`", turn);
            }
            Phase::Starting if self.is_ready(process, late, turn.registry) => {
                let process = &mut self.processes[index];
                (process.phase, process.deadline) = (Phase::Ready, NEVER);
                self.learn(index, turn);
                self.scaler.wake(turn.now);
                turn.deeds.push(Deed::Note(format!("{} is ready", self.label(index))));
            }
            Phase::Starting if late => {
                let reason = "did not offer its services within `start_timeout`";
                self.condemn(index, Signal::Terminate, reason, turn);
            }
            _ => {}
        }
        true
    }

    /// Does whatever is due, and whatever brings the processes closer to those that are wanted.
    pub fn reconcile(&mut self, turn: &mut Turn<'_>) {
        for index in (0..self.processes.len()).rev() {
            if !self.advance(index, turn) {
                self.processes.remove(index);
            }
        }
        let wanted = self.wanted();
        self.retire_surplus(wanted, turn);
        self.fill(wanted, turn);
        if self.processes.is_empty() && wanted == 0 {
            self.known.clear();
        }
        self.scaler.awake &= self.is_elastic();
    }

    fn retire_first(&mut self, which: impl Fn(&Process) -> bool, turn: &mut Turn<'_>) -> bool {
        let found = self.processes.iter().position(|p| !p.is_leaving() && which(p));
        let Some(index) = found else { return false };
        turn.deeds.push(Deed::Note(format!("{} is asked to leave", self.label(index))));
        self.processes[index].retire(self.server.drain_timeout, turn);
        true
    }

    fn retire_surplus(&mut self, wanted: usize, turn: &mut Turn<'_>) {
        while self.count(|process| !process.outdated) > wanted {
            let unproven = |p: &Process| !p.outdated && !p.adopted && p.phase == Phase::Starting;
            _ = self.retire_first(unproven, turn) || self.retire_first(|p| !p.outdated, turn);
        }
        loop {
            let working = self.count(|process| process.outdated || process.phase == Phase::Ready);
            let makes_way = !self.server.overlap && working == wanted.max(self.processes.len());
            if !((working > wanted || makes_way) && self.retire_first(|p| p.outdated, turn)) {
                return;
            }
        }
    }

    fn fill(&mut self, wanted: usize, turn: &mut Turn<'_>) {
        let staying = self.count(|_| true);
        let room = if self.given_up {
            0
        } else if self.server.overlap {
            let next = staying == self.processes.len() && self.count(|p| p.outdated) > 0;
            (wanted + usize::from(next)).saturating_sub(staying)
        } else {
            wanted.saturating_sub(self.processes.len())
        };
        self.vacancies.truncate(room);
        let fresh = std::iter::repeat_n(0, room - self.vacancies.len());
        let due = self.vacancies.extract_if(.., |vacancy| vacancy.until <= turn.now);
        for strikes in due.map(|vacancy| vacancy.strikes).chain(fresh) {
            *turn.last_serial += 1;
            let (serial, server) = (*turn.last_serial, &self.server);
            let process =
                Process::new(serial, server.fingerprint(), turn.now, server.start_timeout);
            self.processes.push(Process { strikes, ..process });
            turn.deeds.push(Deed::Start(serial, server.clone()));
        }
    }

    pub fn sample(&mut self, loads: &HashMap<ClientId, Load>, turn: &mut Turn<'_>) {
        let own: Vec<Load> = self.clients().filter_map(|id| loads.get(&id).copied()).collect();
        let lanes = (own.len() / self.processes.len().max(1)).max(1) as u64;
        let load = own.into_iter().fold(Load::default(), Load::plus);
        let (before, steady) = (self.scaler.size, self.count(|p| p.phase == Phase::Ready));
        if self.scaler.sample(turn.now, load, lanes, steady >= before, &self.server) {
            let offers = self.processes.iter().flat_map(|process| process.offers(turn.registry));
            let services = offers.filter(|offer| matches!(offer, Address::Service(_)));
            turn.deeds.extend(services.map(Deed::Outdate));
        }
        let (name, size) = (&self.server.name, self.scaler.size);
        if size != before {
            let note = format!("{name} goes from {before} to {size} instances with its load");
            turn.deeds.push(Deed::Note(note));
        }
    }

    pub fn status(&self, now: u64) -> ServerStatus {
        let wanted = self.wanted();
        let state = match () {
            () if wanted == 0 && self.processes.is_empty() => ServerState::Stopped,
            () if wanted == 0 => ServerState::Stopping,
            () if self.given_up => ServerState::Failed,
            () if !self.vacancies.is_empty() => ServerState::Backoff,
            () if self.processes.iter().any(|process| process.outdated) => ServerState::Restarting,
            () if self.count(|p| p.phase == Phase::Ready) < wanted => ServerState::Starting,
            () => ServerState::Running,
        };
        let stray = "is not in the configuration, and goes at the next reload";
        ServerStatus {
            name: self.server.name.clone(),
            state,
            wanted,
            instances: self.processes.iter().map(|process| process.status(now)).collect(),
            restarts: self.restarts,
            reason: (self.mandate == Mandate::Stray).then(|| stray.into()).or(self.reason.clone()),
        }
    }
}
