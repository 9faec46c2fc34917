//! A private bus for each test, and real processes to run on it.
//!
//! A test first declares its [`role`]s. To play one, the test binary is run again for that test
//! alone, and the declaration that it is asked for runs its closure and exits.

use std::io::{BufRead, BufReader, Write};
use std::panic::Location;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use ringbus::status::Status;
use ringbus::supervisor::{Policy, Running, Supervisor};
use ringbus::{Admin, Builder, Endpoint, Error, ErrorKind, Outcome, Result};
use tempfile::TempDir;

const ROLE: &str = "RINGBUS_TEST_ROLE";
const ARGUMENT: &str = "RINGBUS_TEST_ARGUMENT";
/// Sets what a role says apart from what the test harness prints.
const MARK: &str = "@said ";
const WATCHDOG: Duration = Duration::from_secs(240);

/// A timeout that is not meant to pass.
pub const LONG: Duration = Duration::from_secs(120);
/// A timeout that is meant to pass.
pub const BRIEF: Duration = Duration::from_millis(20);

pub struct Role(String);

/// Declares a process that connects, and runs `play`. Roles come before anything else in a test.
#[track_caller]
pub fn role(play: impl FnOnce(Endpoint) -> Result<()>) -> Role {
    unconnected(|| Builder::new().wait_for_supervisor(LONG).connect().and_then(play))
}

/// Declares a process that just runs `play`.
#[track_caller]
pub fn unconnected(play: impl FnOnce() -> Result<()>) -> Role {
    let name = Location::caller().to_string();
    if env::var(ROLE).is_ok_and(|wanted| wanted == name) {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
        play().unwrap();
        std::process::exit(0);
    }
    Role(name)
}

/// Declares a process that runs `set_up`, says "ready", and serves.
#[track_caller]
pub fn server(set_up: impl FnOnce(&Endpoint) -> Result<()>) -> Role {
    role(|endpoint| {
        set_up(&endpoint)?;
        say("ready");
        endpoint.run()
    })
}

/// In a role: what it was started with.
pub fn argument() -> String {
    env::var(ARGUMENT).unwrap_or_default()
}

/// In a role: sends a line to the test.
pub fn say(line: impl std::fmt::Display) {
    println!("{MARK}{line}");
}

/// In a role: waits for a line from the test, without touching the endpoint.
pub fn hear() -> String {
    std::io::stdin().lines().next().expect("the test is still there").unwrap()
}

pub struct Bus {
    supervisor: Option<Running>,
    directory: TempDir,
    test: String,
    _watchdog: mpsc::Sender<()>,
}

impl Bus {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(change: impl FnOnce(&mut Policy)) -> Self {
        assert!(env::var(ROLE).is_err(), "a role was declared after the bus");
        let test = thread::current().name().expect("tests run on named threads").to_owned();
        let (_watchdog, finished) = mpsc::channel();
        let name = test.clone();
        thread::spawn(move || {
            if finished.recv_timeout(WATCHDOG) == Err(mpsc::RecvTimeoutError::Timeout) {
                _ = writeln!(std::io::stderr(), "{name} is stuck");
                std::process::abort();
            }
        });
        let mut bus =
            Self { supervisor: None, directory: tempfile::tempdir().unwrap(), test, _watchdog };
        bus.start_supervisor(change);
        bus
    }

    pub fn start_supervisor(&mut self, change: impl FnOnce(&mut Policy)) {
        let mut policy = Policy::default();
        change(&mut policy);
        self.supervisor = Some(Supervisor::bind(self.path(), policy).unwrap().spawn().unwrap());
    }

    /// Replaces the policy, and waits until every endpoint has been sent it.
    pub fn set_policy(&self, change: impl FnOnce(&mut Policy)) {
        let mut policy = Policy::default();
        change(&mut policy);
        self.supervisor.as_ref().unwrap().handle().set_policy(policy).unwrap();
        // A new connection is read no sooner than the round after the one that takes it in.
        self.admin().status().unwrap();
    }

    pub fn stop_supervisor(&mut self) {
        self.supervisor = None;
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn builder(&self) -> Builder {
        Builder::new().directory(self.path()).answer_timeout(LONG)
    }

    pub fn connect(&self) -> Endpoint {
        self.builder().connect().unwrap()
    }

    pub fn admin(&self) -> Admin {
        Admin::connect(self.path()).unwrap()
    }

    /// Waits until the bus's status is as `wanted` says.
    pub fn until(&self, wanted: impl Fn(&Status) -> bool) {
        let mut admin = self.admin();
        until(|| wanted(&admin.status().unwrap()));
    }

    pub fn spawn(&self, role: &Role, argument: &str) -> Process {
        self.spawn_by(Command::new(env::current_exe().unwrap()), role, argument)
    }

    /// `command` must run the test binary, with the arguments that are added to it.
    pub fn spawn_by(&self, mut command: Command, role: &Role, argument: &str) -> Process {
        let mut child = command
            .args(["--exact", &self.test, "--nocapture"])
            .env("RINGBUS_DIR", self.path())
            .envs([(ROLE, role.0.as_str()), (ARGUMENT, argument)])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (input, output) = child.stdin.take().zip(child.stdout.take()).unwrap();
        Process { child, input, output: BufReader::new(output) }
    }

    /// Spawns a role, and waits for it to say "ready".
    pub fn start(&self, role: &Role) -> Process {
        self.start_with(role, "")
    }

    pub fn start_with(&self, role: &Role, argument: &str) -> Process {
        let mut process = self.spawn(role, argument);
        process.expect("ready");
        process
    }
}

/// A process that plays a role. It is killed when this is dropped.
pub struct Process {
    child: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The next thing that it says.
    #[track_caller]
    pub fn line(&mut self) -> String {
        self.said().next().expect("the process ended without saying more")
    }

    /// All that it says until it ends.
    pub fn rest(&mut self) -> Vec<String> {
        self.said().collect()
    }

    fn said(&mut self) -> impl Iterator<Item = String> {
        let lines = (&mut self.output).lines();
        lines.filter_map(|line| Some(line.unwrap().split_once(MARK)?.1.to_owned()))
    }

    #[allow(dead_code, reason = "only the tests of faults use it")]
    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn expect(&mut self, line: &str) {
        assert_eq!(self.line(), line);
    }

    pub fn tell(&mut self, line: impl std::fmt::Display) {
        writeln!(self.input, "{line}").unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Stops it, and waits until it has stopped.
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        waitpid(Pid::from_raw(self.pid() as i32), Some(WaitPidFlag::WUNTRACED)).unwrap();
    }

    pub fn resume(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// Kills it, and waits until it has gone.
    pub fn kill(&mut self) {
        _ = self.child.kill();
        self.wait();
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    #[track_caller]
    pub fn succeeds(mut self) {
        assert!(self.wait().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Waits for a condition that nothing announces. The bus's watchdog bounds the wait.
pub fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(2));
    }
}

/// The error that `result` must be.
#[track_caller]
pub fn fails<T: std::fmt::Debug>(result: Result<T>, kind: ErrorKind) -> Error {
    let error = result.expect_err("it should have failed");
    assert_eq!(error.kind(), kind, "{error}");
    error
}

#[track_caller]
pub fn ends<T: std::fmt::Debug>(result: Result<T>, kind: ErrorKind, outcome: Outcome) -> Error {
    let error = fails(result, kind);
    assert_eq!(error.outcome(), outcome, "{error}");
    error
}

/// Bytes that differ with their place and with `seed`.
pub fn pattern(seed: usize, len: usize) -> Vec<u8> {
    let block: Vec<u8> =
        (0..len.min(4099)).map(|at| (at * 31 + at / 256 + seed * 7) as u8).collect();
    let mut bytes = block.repeat(len / 4099 + 1);
    bytes.truncate(len);
    bytes
}

pub fn echo(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("echo", |request| request.reply(request.body()))
}

/// Offers "gate", which says each body as it starts, and replies with this process's argument.
/// A body that starts with "hold" first waits for a line from the test.
pub fn gate(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("gate", |request| {
        say(String::from_utf8_lossy(request.body()));
        if request.body().starts_with(b"hold") {
            hear();
        }
        request.reply(argument())
    })
}
