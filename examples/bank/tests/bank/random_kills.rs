//! SIGKILL for any process of the bank at any moment, while tellers transfer and audit.
//!
//! `BANK_KILLS` sets the number of kills, and `BANK_SEED` repeats the choices of an earlier run.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{env, fs, thread};

use fastrand::Rng;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ringbus::Admin;
use ringbus_test_cluster::{wait_for, wait_until};
use ringbus_transactions::wire::SERVER as COORDINATOR;

use crate::checker::{Checker, Order, Reported};
use crate::system::{System, up};
use crate::teller::{Process, Teller};
use crate::{NONE, start};

const TELLERS: usize = 4;
/// Few enough that transfers often wait for each other's locks.
const ACCOUNTS: i32 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Victim {
    Client,
    Server(&'static str),
    Supervisor,
    PostgreSql(usize),
}

/// Each is killed once in each round, in a random order.
const ROUND: [Victim; 12] = [
    Victim::Client,
    Victim::Client,
    Victim::Server("east"),
    Victim::Server("west"),
    Victim::Server("queue.receipts"),
    Victim::Server("queue.receipts"),
    Victim::Server(COORDINATOR),
    Victim::Server(COORDINATOR),
    Victim::Server(COORDINATOR),
    Victim::Supervisor,
    Victim::PostgreSql(0),
    Victim::PostgreSql(1),
];
/// The rounds between two checks, for which the tellers stop.
const ROUNDS_PER_CHECK: usize = 20;

/// What the tellers' threads share. The atomics guard no other data.
#[derive(Default)]
struct Load {
    checker: Mutex<Checker>,
    names: AtomicU64,
    commits: AtomicU64,
    should_stop: AtomicBool,
}

impl Load {
    fn work(&self, teller: &mut Teller, mut random: Rng) {
        while !self.should_stop.load(Relaxed) {
            if random.u8(..20) == 0 {
                let total = teller.audit();
                self.checker.lock().unwrap().totals.extend(total);
                continue;
            }
            let name = format!("t{}", self.names.fetch_add(1, Relaxed));
            let most = if random.u8(..20) == 0 { 200_000 } else { 1_000 };
            let (east, west) = (random.i32(1..=ACCOUNTS), random.i32(1..=ACCOUNTS));
            let order = Order { name, east, west, cents: random.i64(-most..=most) };
            let reported = teller.transfer(&order);
            self.checker.lock().unwrap().note(order, reported);
            match reported {
                Reported::Committed => _ = self.commits.fetch_add(1, Relaxed),
                // Leaves the processors to whatever is being restarted.
                _ => thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    fn await_commits(&self, count: u64) {
        let goal = self.commits.load(Relaxed) + count;
        wait_until(|| self.commits.load(Relaxed) >= goal);
    }
}

/// Stops the tellers, even if the test is failing.
struct Stop<'a>(&'a Load, &'a [Process]);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.should_stop.store(true, Relaxed);
        if thread::panicking() {
            self.1.iter().for_each(|teller| _ = teller.kill());
        }
    }
}

/// Kills an instance of a managed server, if one is running.
fn kill_instance(system: &System, server: &str, random: &mut Rng) -> Option<()> {
    let status = Admin::connect(system.place.bus()).ok()?.status().ok()?;
    let pid = random.choice(&status.servers.iter().find(|it| it.name == server)?.instances)?.pid;
    // The status may be out of date, so see that this is still a live process of this bus.
    let entry = [b"RINGBUS_DIR=", system.place.bus().as_os_str().as_bytes()].concat();
    let environment = fs::read(format!("/proc/{pid}/environ")).ok()?;
    environment.split(|&byte| byte == 0).find(|it| *it == entry)?;
    kill(Pid::from_raw(pid as i32), Signal::SIGKILL).ok()
}

fn kill_one(system: &mut System, victim: Victim, tellers: &[Process], random: &mut Rng) {
    match victim {
        Victim::Client => wait_until(|| random.choice(tellers).unwrap().kill()),
        Victim::Server(server) => wait_for(|| kill_instance(system, server, random)),
        Victim::Supervisor => {
            assert_eq!(system.supervisor.try_wait().unwrap(), None, "the supervisor has ended");
            system.supervisor.kill().unwrap();
            system.supervisor.wait().unwrap();
            system.supervisor = up(&system.place, &system.clusters);
        }
        Victim::PostgreSql(side) => {
            system.clusters[side].kill();
            system.clusters[side].start();
        }
    }
}

fn setting(name: &str) -> Option<u64> {
    env::var(name).ok().map(|value| value.parse().expect(name))
}

#[test]
fn no_kill_loses_money_or_a_receipt() {
    let Some(mut system) = start("10ms") else { return };
    let seed = setting("BANK_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("BANK_SEED={seed}");
    let (mut random, load) = (Rng::with_seed(seed), Load::default());
    let rounds = (setting("BANK_KILLS").unwrap_or(48) as usize).div_ceil(ROUND.len());
    let mut tellers: Vec<_> = (0..TELLERS).map(|_| Teller::new(&system.place)).collect();
    let processes: Vec<_> = tellers.iter().map(|teller| teller.process.clone()).collect();
    let mut kills = BTreeMap::<_, usize>::new();

    for done in (0..rounds).step_by(ROUNDS_PER_CHECK) {
        let mut victims = ROUND.repeat(ROUNDS_PER_CHECK.min(rounds - done));
        victims.chunks_mut(ROUND.len()).for_each(|round| random.shuffle(round));
        load.should_stop.store(false, Relaxed);
        thread::scope(|threads| {
            let _stop = Stop(&load, &processes);
            for teller in &mut tellers {
                let (load, random) = (&load, random.fork());
                threads.spawn(move || load.work(teller, random));
            }
            for victim in victims {
                // Most kills find the bank at work. The others find it recovering from the last.
                load.await_commits(if random.u8(..3) == 0 { 0 } else { 2 * TELLERS as u64 });
                thread::sleep(Duration::from_micros(random.u64(..20_000)));
                kill_one(&mut system, victim, &processes, &mut random);
                *kills.entry(victim).or_default() += 1;
            }
            load.await_commits(TELLERS as u64);
        });
        assert_eq!(load.checker.lock().unwrap().check_at_rest(&system), NONE);
        println!("{} kills, and no violation", kills.values().sum::<usize>());
    }

    let (checker, mut fates) = (load.checker.into_inner().unwrap(), BTreeMap::<_, usize>::new());
    for (name, (_, reported)) in &checker.transfers {
        *fates.entry((*reported, checker.receipts.contains_key(name))).or_default() += 1;
    }
    println!("kills: {kills:?}\naudits: {}", checker.totals.len());
    println!("transfers, by their report and whether they took effect: {fates:?}");
}
