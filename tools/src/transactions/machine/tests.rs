//! The state machine among simulated initiators, agents, stores and a log, any of which can crash.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use proptest::prelude::*;
use ringbus_transactions::wire::{End, Order, Pass, Report};
use ringbus_transactions::{Failure, Fate, TransactionId, Xid};

use super::{Caller, Effect, Machine, Party};
use crate::transactions::record::{Incarnation, Record, Write};

const BY: Caller = Caller { uid: 7, pid: 8 };
const TIMEOUT: Duration = Duration::from_secs(100);
const RESOURCES: [&str; 2] = ["a", "b"];

/// What a store has of a branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Work {
    Active,
    Prepared,
    Committed,
    RolledBack,
    ReadOnly,
}

#[derive(Debug)]
struct Agent {
    transaction: TransactionId,
    resource: &'static str,
    xid: Option<Xid>,
    orders: VecDeque<Order>,
    reports: VecDeque<Report>,
    is_alive: bool,
    /// Whether the coordinator that it joined is the present one, and has not seen it end.
    is_connected: bool,
}

/// A recovery, between its steps.
#[derive(Debug)]
enum Recovery {
    Scanned(Vec<Xid>),
    Ordered(Xid, bool),
    Done(Xid),
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Begin,
    Join,
    End(u8),
    Obey(u8),
    Hear,
    Sync,
    Scan,
    Recover,
    Wait,
    KillInitiator,
    KillAgent,
    KillRecovery,
    KillCoordinator,
    Operator(u8),
}

struct World {
    machine: Machine,
    epoch: u32,
    now: u64,
    last_party: Party,
    disk: BTreeMap<TransactionId, Record>,
    unsynced: Vec<Write>,
    store: BTreeMap<Xid, (&'static str, Work)>,
    passes: Vec<Pass>,
    initiators: BTreeMap<Party, TransactionId>,
    agents: BTreeMap<Party, Agent>,
    recoveries: Vec<(&'static str, Recovery)>,
    asked: Vec<TransactionId>,
    told: BTreeMap<TransactionId, Result<(), Fate>>,
}

fn machine(epoch: u32, disk: &BTreeMap<TransactionId, Record>, now: u64) -> Machine {
    let records = disk.values().map(|record| (record.clone(), Duration::ZERO));
    Machine::new(Incarnation { log: 1, epoch }, records, 1000, Duration::from_secs(1), now)
}

fn pick<T: Copy>(among: impl Iterator<Item = T>, choice: usize) -> Option<T> {
    let all: Vec<_> = among.collect();
    // Recent ones more often, so that transactions get to their ends.
    all.len().checked_sub(1 + choice % all.len().clamp(1, 4)).map(|index| all[index])
}

impl World {
    fn new() -> Self {
        let (disk, unsynced, store, passes, initiators, agents, recoveries, asked, told) =
            Default::default();
        let machine = machine(0, &disk, 0);
        Self {
            machine,
            epoch: 0,
            now: 0,
            last_party: 0,
            disk,
            unsynced,
            store,
            passes,
            initiators,
            agents,
            recoveries,
            asked,
            told,
        }
    }

    fn take(&mut self, step: Step, choice: usize) {
        self.last_party += 1;
        let (party, resource) = (self.last_party, RESOURCES[choice % 2]);
        let agent = |wanted: fn(&Agent) -> bool| {
            pick(self.agents.iter().filter(|(_, it)| wanted(it)).map(|(&party, _)| party), choice)
        };
        match step {
            Step::Begin => {
                let pass = self.machine.begin(party, BY, TIMEOUT, party.into()).unwrap();
                self.initiators.insert(party, pass.id);
                self.passes.push(pass);
            }
            Step::Join => self.join(party, resource, choice / 2),
            Step::End(wish) => {
                if let Some((&party, &id)) = pick(self.initiators.iter(), choice) {
                    let word = [End::Rollback("no".into()), End::Decide, End::Commit];
                    self.asked.extend((wish > 0).then_some(id));
                    self.machine.end(party, word[usize::from(wish).min(2)].clone());
                }
            }
            Step::Obey(luck) => {
                let has_news =
                    |it: &Agent| it.is_alive && (!it.orders.is_empty() || !it.is_connected);
                agent(has_news).into_iter().for_each(|party| self.obey(party, luck));
            }
            Step::Hear => {
                let has_news =
                    |it: &Agent| it.is_connected && (!it.reports.is_empty() || !it.is_alive);
                agent(has_news).into_iter().for_each(|party| self.hear(party));
            }
            Step::Sync => {
                let count = self.write();
                self.machine.synced(count);
            }
            Step::Scan => {
                let prepared =
                    self.store.iter().filter(|&(_, &it)| it == (resource, Work::Prepared));
                self.recoveries
                    .push((resource, Recovery::Scanned(prepared.map(|(&xid, _)| xid).collect())));
            }
            Step::Recover | Step::KillRecovery if self.recoveries.is_empty() => {}
            Step::Recover => self.recover(party, choice % self.recoveries.len()),
            Step::KillRecovery => _ = self.recoveries.swap_remove(choice % self.recoveries.len()),
            Step::Wait => {
                self.now += 60_000_000_000;
                self.machine.tick(self.now);
            }
            Step::KillInitiator => {
                if let Some(party) = pick(self.initiators.keys().copied(), choice) {
                    self.initiators.remove(&party);
                    self.machine.gone(party);
                }
            }
            Step::KillAgent => {
                agent(|it| it.is_alive).into_iter().for_each(|it| self.end_agent(it))
            }
            Step::KillCoordinator => {
                // The write that was under way has reached the disk, or has not.
                if choice.is_multiple_of(2) {
                    self.write();
                }
                (self.epoch, self.unsynced, self.initiators) =
                    (self.epoch + 1, Vec::new(), BTreeMap::new());
                self.agents.values_mut().for_each(|agent| agent.is_connected = false);
                self.machine = machine(self.epoch, &self.disk, self.now);
            }
            Step::Operator(wish) => {
                use ringbus_transactions::wire::Settlement::{Commit, Rollback};
                if let Some(pass) = pick(self.passes.iter(), choice) {
                    _ = self.machine.settle(pass.id, if wish == 0 { Commit } else { Rollback });
                }
            }
        }
        self.carry_out();
        self.check();
    }

    fn join(&mut self, party: Party, resource: &'static str, choice: usize) {
        let Some(&pass) = pick(self.passes.iter(), choice) else { return };
        let forged = Pass { key: pass.key + 1, ..pass };
        assert!(self.machine.join(party, BY, forged, resource.into()).is_err());
        if self.machine.join(party, BY, pass, resource.into()).is_ok() {
            let (xid, orders, reports) = Default::default();
            let (transaction, is_alive, is_connected) = (pass.id, true, true);
            self.agents.insert(
                party,
                Agent { transaction, resource, xid, orders, reports, is_alive, is_connected },
            );
        }
    }

    /// Whatever it has not prepared goes with it.
    fn end_agent(&mut self, party: Party) {
        let agent = self.agents.get_mut(&party).unwrap();
        agent.is_alive = false;
        if let Some((_, work @ Work::Active)) = agent.xid.and_then(|xid| self.store.get_mut(&xid)) {
            *work = Work::RolledBack;
        }
    }

    fn obey(&mut self, party: Party, luck: u8) {
        let agent = self.agents.get_mut(&party).unwrap();
        let Some(order) = agent.orders.pop_front() else { return self.end_agent(party) };
        if let Order::Begin(branch) = order {
            let xid = *agent.xid.insert(Xid { transaction: agent.transaction, branch });
            assert!(
                self.store.insert(xid, (agent.resource, Work::Active)).is_none(),
                "an xid repeats"
            );
            return;
        }
        let failed = |fate| Report::Failed(Failure::new(fate, "bad luck"));
        let work = &mut self.store.get_mut(&agent.xid.unwrap()).unwrap().1;
        let report;
        (*work, report) = match (order, *work, luck) {
            (Order::Prepare | Order::CommitOnePhase, Work::Active, 0) => {
                (Work::RolledBack, failed(Fate::RolledBack))
            }
            // The store's answer was lost.
            (Order::Prepare, Work::Active, 1) => (Work::Prepared, failed(Fate::RolledBack)),
            (Order::Prepare, Work::Active, 2) => (Work::ReadOnly, Report::Done),
            (Order::Prepare, Work::Active, _) => (Work::Prepared, Report::Prepared),
            (Order::CommitOnePhase, Work::Active, 1) => (Work::Committed, failed(Fate::Unknown)),
            (Order::Commit | Order::Rollback, Work::Prepared, 0) => {
                (Work::Prepared, failed(Fate::Unknown))
            }
            (Order::CommitOnePhase, Work::Active, _)
            | (Order::Commit, Work::Prepared | Work::Committed, _) => {
                (Work::Committed, Report::Done)
            }
            (Order::Rollback, Work::Active | Work::Prepared | Work::RolledBack, _) => {
                (Work::RolledBack, Report::Done)
            }
            (order, work, _) => panic!("a branch that is {work:?} was told {order:?}"),
        };
        agent.is_alive = report == Report::Prepared;
        agent.reports.push_back(report);
    }

    fn hear(&mut self, party: Party) {
        let agent = self.agents.get_mut(&party).unwrap();
        match agent.reports.pop_front() {
            Some(report) => self.machine.report(party, report),
            None => {
                agent.is_connected = false;
                self.machine.gone(party);
            }
        }
    }

    fn recover(&mut self, party: Party, index: usize) {
        match self.recoveries.swap_remove(index) {
            (resource, Recovery::Scanned(found)) => {
                let orders = self.machine.recover(resource, &found);
                for (xids, commits) in [(orders.commit, true), (orders.rollback, false)] {
                    self.recoveries.extend(
                        xids.iter().map(|&xid| (resource, Recovery::Ordered(xid, commits))),
                    );
                }
            }
            (resource, Recovery::Ordered(xid, commits)) => {
                if let Some((_, work @ Work::Prepared)) = self.store.get_mut(&xid) {
                    *work = if commits { Work::Committed } else { Work::RolledBack };
                }
                self.recoveries.push((resource, Recovery::Done(xid)));
            }
            (resource, Recovery::Done(xid)) => {
                self.machine.recovered(party, Some(BY.uid), resource.into(), xid, None).unwrap();
            }
        }
    }

    /// Returns how many records were written.
    fn write(&mut self) -> usize {
        let puts = self.unsynced.iter().filter(|write| matches!(write, Write::Put(_))).count();
        for write in self.unsynced.drain(..) {
            match write {
                Write::Put(record) => self.disk.insert(record.id, record),
                Write::Erase(id) => self.disk.remove(&id),
            };
        }
        puts
    }

    fn carry_out(&mut self) {
        for effect in self.machine.take_effects() {
            match effect {
                Effect::Order(party, order) => {
                    self.agents.get_mut(&party).unwrap().orders.push_back(order)
                }
                Effect::Release(party) => {
                    self.agents.get_mut(&party).into_iter().for_each(|it| it.is_connected = false);
                }
                Effect::Ended(party, outcome) => {
                    let id = self.initiators.remove(&party).expect("an initiator is told once");
                    self.told.insert(id, outcome.map_err(|failure| failure.fate()));
                }
                Effect::Write(write) => self.unsynced.push(write),
            }
        }
    }

    fn has(&self, id: TransactionId, wanted: Work) -> bool {
        self.store.iter().any(|(xid, &(_, work))| xid.transaction == id && work == wanted)
    }

    fn check(&self) {
        for id in self.passes.iter().map(|pass| pass.id) {
            let (committed, rolled_back) =
                (self.has(id, Work::Committed), self.has(id, Work::RolledBack));
            assert!(!(committed && rolled_back), "{id} is committed in part");
            assert!(!committed || self.asked.contains(&id), "{id} is committed unasked");
            match self.told.get(&id) {
                Some(Ok(())) => {
                    assert!(!rolled_back && !self.has(id, Work::Active), "{id} has not committed")
                }
                Some(Err(Fate::RolledBack)) => assert!(!committed, "{id} has committed"),
                Some(Err(fate)) => assert_eq!(*fate, Fate::Unknown),
                None => {}
            }
        }
    }

    /// With no more crashes, everything must come to an end.
    fn settle(&mut self) {
        for round in 0..self.passes.len() + self.agents.len() + 8 {
            let steps = [
                Step::Wait,
                Step::Obey(9),
                Step::Obey(9),
                Step::Obey(9),
                Step::Hear,
                Step::Hear,
                Step::Sync,
                Step::Scan,
            ];
            steps.into_iter().for_each(|step| self.take(step, round));
            while !self.recoveries.is_empty() {
                self.take(Step::Recover, 0);
            }
        }
        self.take(Step::Sync, 0);
        let is_open = |(_, work): &(_, Work)| matches!(work, Work::Active | Work::Prepared);
        assert!(!self.store.values().any(is_open), "{:?}", self.store);
        assert!(self.initiators.is_empty() && self.disk.is_empty() && !self.machine.is_busy());
        assert!(self.machine.list(1).transactions.is_empty());
    }
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => Just(Step::Begin),
        10 => Just(Step::Join),
        3 => (0..8u8).prop_map(Step::End),
        24 => (0..16u8).prop_map(Step::Obey),
        16 => Just(Step::Hear),
        4 => Just(Step::Sync),
        5 => Just(Step::Scan),
        10 => Just(Step::Recover),
        1 => prop_oneof![Just(Step::Wait), Just(Step::KillRecovery), (0..2u8).prop_map(Step::Operator)],
        2 => prop_oneof![Just(Step::KillInitiator), Just(Step::KillAgent), Just(Step::KillCoordinator)],
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_transaction_ends_whole_and_as_its_initiator_was_told(
        steps in prop::collection::vec((step(), 0..8usize), 0..200),
    ) {
        let mut world = World::new();
        steps.into_iter().for_each(|(step, choice)| world.take(step, choice));
        world.settle();
    }
}

/// A transaction with `branches`, each of which has voted to commit.
fn voted(world: &mut World, branches: usize) {
    world.take(Step::Begin, 0);
    (0..branches).for_each(|number| world.take(Step::Join, number));
    world.take(Step::End(2), 0);
    (0..2 * branches).for_each(|_| world.take(Step::Obey(9), 0));
    (0..branches).for_each(|_| world.take(Step::Hear, 0));
}

#[test]
fn one_branch_commits_without_the_log_and_two_wait_for_it() {
    let mut world = World::new();
    voted(&mut world, 1);
    assert_eq!((world.told.values().collect::<Vec<_>>(), world.unsynced.len()), (vec![&Ok(())], 0));

    let mut world = World::new();
    voted(&mut world, 2);
    assert!(world.agents.values().all(|it| it.orders.is_empty()) && world.unsynced.len() == 1);
    world.take(Step::Sync, 0);
    assert!(world.agents.values().all(|it| it.orders == [Order::Commit]));
}

#[test]
fn only_the_user_of_a_branch_is_believed_about_it() {
    let mut world = World::new();
    voted(&mut world, 2);
    world.take(Step::KillCoordinator, 0);
    let xid = world.machine.recover("a", &[]).commit[0];
    assert!(world.machine.recovered(99, Some(BY.uid + 1), "a".into(), xid, None).is_err());
    world.machine.recovered(99, Some(BY.uid), "b".into(), xid, None).unwrap();
    assert_eq!(world.machine.recover("a", &[]).commit, [xid]);
    world.machine.recovered(99, Some(BY.uid), "a".into(), xid, None).unwrap();
    assert_eq!(world.machine.recover("a", &[]).commit, []);
}
