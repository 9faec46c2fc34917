//! What the tests of faults need beyond the rig: a strict server, and a look at other processes.

use std::collections::HashMap;
use std::fs::File;
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};
use ringbus::supervisor::{Policy, Supervisor};
use ringbus::{Body, Endpoint, Message, Result};

use crate::rig::*;

/// A message that can be told from any part of itself, and from any other.
pub fn numbered(number: usize, len: usize) -> Message<'static> {
    Message::new(pattern(number, len)).code((len << 32 | number) as i64)
}

/// The number of such a message. A handler's panic would be caught, so a flaw ends the process.
pub fn number_of(body: &Body) -> usize {
    let (number, len) = (body.code() as u32 as usize, body.code() as usize >> 32);
    if body != &pattern(number, len) {
        eprintln!("message {number} is not whole");
        std::process::abort();
    }
    number
}

/// Offers "echo", and "log", which echoes too but aborts unless each caller counts up from 0.
pub fn strict(endpoint: &Endpoint) -> Result<()> {
    let mut counts = HashMap::new();
    endpoint.advertise("log", move |request| {
        let count = counts.entry(request.caller().id()).or_insert(0);
        if number_of(request.body()) != *count {
            eprintln!("message {count} is missing, or came twice");
            std::process::abort();
        }
        *count += 1;
        request.reply(Message::like(request.body()))
    })?;
    echo(endpoint)
}

#[track_caller]
pub fn echoes(client: &Endpoint) {
    assert_eq!(client.call("echo", "still there").unwrap().body(), b"still there");
}

/// In a role: runs a supervisor, and says "ready".
pub fn supervise() -> Result<()> {
    supervise_with(|_| {})
}

pub fn supervise_with(change: impl FnOnce(&mut Policy)) -> Result<()> {
    let mut policy = Policy::default();
    change(&mut policy);
    let supervisor = Supervisor::bind(ringbus::default_directory(), policy)?;
    say("ready");
    supervisor.run()
}

/// A bus whose supervisor is for the test to start.
pub fn empty_bus() -> Bus {
    let mut bus = Bus::new();
    bus.stop_supervisor();
    bus
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

/// Passes a time that is on either side of how long a waiter spins and yields.
pub fn dither() {
    let (began, most) = (Instant::now(), 1 << fastrand::u32(..19));
    let time = Duration::from_nanos(fastrand::u64(..most));
    while began.elapsed() < time {}
}

pub fn poll_and_turn(endpoint: &Endpoint) -> Result<()> {
    poll(&mut [PollFd::new(endpoint.descriptor()?, PollFlags::POLLIN)], PollTimeout::NONE).unwrap();
    endpoint.try_turn().map(drop)
}

/// What a process holds.
#[derive(Debug, Clone, Copy)]
pub struct Holdings {
    pid: u32,
    descriptors: usize,
    segments: usize,
    pub private_kib: u64,
}

impl Holdings {
    pub fn of(pid: u32) -> Self {
        Self {
            pid,
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count(),
            segments: read(&format!("/proc/{pid}/maps")).matches("memfd:").count(),
            private_kib: field(&read(&format!("/proc/{pid}/status")), "RssAnon:"),
        }
    }

    /// Waits until the process holds no more descriptors and segments than this.
    pub fn come_back(self) -> Self {
        let is_back =
            |now: Self| now.descriptors <= self.descriptors && now.segments <= self.segments;
        until(|| is_back(Self::of(self.pid)));
        Self::of(self.pid)
    }
}

pub fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap()
}

fn field(status: &str, name: &str) -> u64 {
    let value = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    value.split_whitespace().next().unwrap().parse().unwrap()
}

/// For each thread of a process: whether it is asleep, its processor time and its context switches.
fn activity(pid: u32) -> io::Result<Vec<(bool, String, [u64; 2])>> {
    let of_thread = |thread: io::Result<fs::DirEntry>| {
        let folder = thread?.path();
        let [status, stat] = ["status", "stat"].map(|file| fs::read_to_string(folder.join(file)));
        let (status, stat) = (status?, stat?);
        let time = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2).collect();
        let switches = ["voluntary_ctxt_switches:", "nonvoluntary_ctxt_switches:"];
        Ok((status.contains("(sleeping)"), time, switches.map(|name| field(&status, name))))
    };
    fs::read_dir(format!("/proc/{pid}/task"))?.map(of_thread).collect()
}

pub fn is_asleep(process: &Process) -> bool {
    activity(process.pid()).is_ok_and(|threads| threads.iter().all(|thread| thread.0))
}

pub fn until_asleep(process: &Process) {
    until(|| is_asleep(process));
}

/// Asserts that there comes a spell, longer than any of the library's timers, in which none of
/// these processes runs at all.
#[track_caller]
pub fn fall_still(pids: &[u32]) {
    let all = || pids.iter().flat_map(|&pid| activity(pid).unwrap()).collect::<Vec<_>>();
    let is_still = |_| {
        let before = all();
        thread::sleep(Duration::from_millis(1500));
        before.iter().all(|thread| thread.0) && before == all()
    };
    assert!((0..20).any(is_still), "a process keeps running");
}

/// In a role: sets a soft limit.
pub fn limit(resource: Resource, soft: u64) {
    setrlimit(resource, soft, getrlimit(resource).unwrap().1).unwrap();
}

/// In a role: opens files until it can open no more.
pub fn hog() -> Vec<File> {
    limit(Resource::RLIMIT_NOFILE, 64);
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

/// The bytes that this process has mapped.
pub fn address_space() -> u64 {
    field(&read("/proc/self/status"), "VmSize:") << 10
}

#[track_caller]
pub fn mentions(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "{text:?} does not mention {words:?}");
}

/// Past the harness, which hides what a passing test prints.
pub fn skip(why: &str) {
    assert!(env::var_os("RINGBUS_TEST_NO_SKIP").is_none(), "the test cannot run: {why}");
    _ = writeln!(io::stderr(), "skipped {}: {why}", thread::current().name().unwrap());
}

pub fn is_root_or_skips() -> bool {
    geteuid().is_root() || {
        skip("it needs root");
        false
    }
}

pub fn open_to_others(bus: &Bus) {
    fs::set_permissions(bus.path(), Permissions::from_mode(0o755)).unwrap();
}

/// In a role that is root.
pub fn become_user(uid: u32) {
    setgroups(&[]).and_then(|()| setgid(Gid::from_raw(uid))).unwrap();
    setuid(Uid::from_raw(uid)).unwrap();
    // A change of user clears it.
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
}

/// The arguments of `unshare` that make some namespaces.
pub struct Container(&'static [&'static str]);

impl Container {
    pub fn or_skip(arguments: &'static [&'static str]) -> Option<Self> {
        let container = Self(arguments);
        match container.command().arg("true").output() {
            Ok(output) if output.status.success() => return Some(container),
            Ok(output) => skip(String::from_utf8_lossy(&output.stderr).trim()),
            Err(_) => skip("unshare, of util-linux, is not installed"),
        }
        None
    }

    fn command(&self) -> Command {
        let mut command = Command::new("unshare");
        command.arg("--kill-child").args(self.0);
        command
    }

    pub fn start(&self, bus: &Bus, role: &Role) -> Process {
        let mut command = self.command();
        command.arg(env::current_exe().unwrap());
        let mut process = bus.spawn_by(command, role, "");
        process.expect("ready");
        process
    }
}
