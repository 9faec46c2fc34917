//! A folder with a configuration file and a private bus, and the `ringbus up` that runs there.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ringbus::status::{ServerState, ServerStatus, Status};
use ringbus::{Admin, Builder, Endpoint};
use tempfile::TempDir;

pub const RINGBUS: &str = env!("CARGO_BIN_EXE_ringbus");
pub const ECHO: &str = "[servers.app]\ncommand = ['$RINGBUS', 'serve', 'echo', '--echo']\n";
/// A timeout that is not meant to pass.
pub const LONG: Duration = Duration::from_secs(60);
/// A timeout that is meant to pass.
pub const BRIEF: Duration = Duration::from_millis(20);

/// Waits until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < LONG, "the condition never came true");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(()));
}

/// Says so past the harness, which would keep it back from a test that passes.
/// Fails instead if `RINGBUS_TEST_NO_SKIP` is set.
pub fn skip(need: &str) {
    assert!(std::env::var_os("RINGBUS_TEST_NO_SKIP").is_none(), "this test needs {need}");
    _ = writeln!(std::io::stderr(), "skipped: a test that needs {need}");
}

/// Whether this is root. If not, says that the test is skipped.
pub fn is_root() -> bool {
    let root = nix::unistd::geteuid().is_root();
    if !root {
        skip("root");
    }
    root
}

/// Whether a process has this number, and has not ended.
pub fn is_alive(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// After SIGSTOP it waits for every thread to stop, since those that are running work on for a while.
pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
    let has_stopped = |thread: fs::DirEntry| {
        let status = fs::read_to_string(thread.path().join("status"));
        status.ok().is_none_or(|status| status.contains("State:\tT"))
    };
    if signal == Signal::SIGSTOP {
        wait_until(|| {
            fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().all(has_stopped)
        });
    }
}

pub fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into()
}

/// Runs `command` to its end, with `input` as its standard input.
pub fn run_with(mut command: Command, input: &[u8]) -> Output {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // A command that is refused may never read it.
    _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

/// A command in the background, which is killed if it outlives this.
pub struct Running(pub Child);

impl Running {
    /// Its output goes to the file `name`, and its diagnostics to `name.err`.
    pub fn start(host: &Host, name: &str, mut command: Command) -> Self {
        let file = |name: &str| File::create(host.path(name)).unwrap();
        Self(command.stdout(file(name)).stderr(file(&format!("{name}.err"))).spawn().unwrap())
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for(|| self.0.try_wait().unwrap())
    }

    pub fn end(&mut self, by: Signal) -> ExitStatus {
        signal(self.0.id(), by);
        self.wait()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub struct Host {
    folder: TempDir,
    supervisor: Option<Child>,
}

impl Host {
    /// Has no supervisor yet.
    pub fn new(config: &str) -> Self {
        let host = Self { folder: tempfile::tempdir().unwrap(), supervisor: None };
        fs::set_permissions(host.folder.path(), Permissions::from_mode(0o755)).unwrap();
        host.configure(config);
        host
    }

    pub fn up(config: &str) -> Self {
        let mut host = Self::new(config);
        host.start();
        host
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Writes the file, with the path of the command in place of `$RINGBUS`.
    pub fn configure(&self, config: &str) {
        fs::write(self.path("ringbus.toml"), config.replace("$RINGBUS", RINGBUS)).unwrap();
    }

    pub fn script(&self, name: &str, body: &str) {
        // By another process, so that no child that a test is forking holds it open for writing.
        let write = r#"printf '#!/bin/sh\n%s\n' "$1" > "$0" && chmod 755 "$0""#;
        let mut shell = Command::new("sh");
        assert!(
            shell
                .args(["-c", write])
                .arg(self.path(name))
                .arg(body.replace("$RINGBUS ", &format!("{RINGBUS} ")))
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(RINGBUS);
        command.args(arguments).env("RINGBUS_DIR", self.path("bus")).stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    #[track_caller]
    pub fn order(&self, arguments: &[&str]) {
        let output = self.run(arguments);
        assert!(output.status.success(), "{arguments:?}: {}", stderr(&output));
    }

    /// Runs a command that must exit with `code`, and returns what it said.
    #[track_caller]
    pub fn refusal(&self, arguments: &[&str], code: i32) -> String {
        let output = self.run(arguments);
        assert_eq!(output.status.code(), Some(code), "{arguments:?}: {}", stderr(&output));
        stderr(&output)
    }

    /// The command that starts a supervisor, which logs to the file "log".
    pub fn up_command(&self) -> Command {
        let log = File::options().append(true).create(true).open(self.path("log")).unwrap();
        let mut command = self.command(&["up", "--config"]);
        command.arg(self.path("ringbus.toml")).stdout(Stdio::null()).stderr(log);
        command
    }

    pub fn start(&mut self) {
        self.start_with(&mut self.up_command());
    }

    pub fn start_with(&mut self, command: &mut Command) -> &mut Child {
        self.supervisor = Some(command.spawn().unwrap());
        wait_until(|| self.try_status().is_ok());
        self.supervisor.as_mut().unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.supervisor.as_ref().unwrap().id()
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for(|| self.supervisor.as_mut().unwrap().try_wait().unwrap());
        self.supervisor = None;
        status
    }

    /// As `kill -9` of the supervisor.
    pub fn crash(&mut self) {
        signal(self.pid(), Signal::SIGKILL);
        self.wait();
    }

    /// Waits until the supervisor's loop has not been woken for longer than it samples a load.
    pub fn wait_until_asleep(&self) {
        wait_until_asleep(self.pid());
    }

    pub fn builder(&self) -> Builder {
        Builder::new().directory(self.path("bus")).answer_timeout(LONG)
    }

    pub fn connect(&self) -> Endpoint {
        self.builder().connect().unwrap()
    }

    fn try_status(&self) -> ringbus::Result<Status> {
        Admin::connect(self.path("bus"))?.status()
    }

    pub fn status(&self) -> Status {
        self.try_status().unwrap()
    }

    /// The first managed server, once it is in `state`.
    #[track_caller]
    pub fn server(&self, state: ServerState) -> ServerStatus {
        wait_for(|| self.status().servers.into_iter().next().filter(|found| found.state == state))
    }

    /// The processes of the first managed server, once it is running.
    #[track_caller]
    pub fn pids(&self) -> Vec<u32> {
        self.server(ServerState::Running).instances.iter().map(|process| process.pid).collect()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(|| self.read("log").contains(text));
    }
}

impl Drop for Host {
    /// Has a supervisor kill the managed servers, even if the last one has crashed.
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the supervisor's log:\n{}", self.read("log"));
        }
        if self.supervisor.is_none() && self.path("bus/ledger").exists() {
            self.configure("");
            self.start();
        }
        let Some(mut supervisor) = self.supervisor.take() else { return };
        let start = Instant::now();
        while supervisor.try_wait().unwrap().is_none() {
            let last = start.elapsed() > LONG;
            signal(supervisor.id(), if last { Signal::SIGKILL } else { Signal::SIGINT });
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// Waits until a process has not been woken for a second and a half.
pub fn wait_until_asleep(pid: u32) {
    let switches = || {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.lines().filter(|line| line.contains("ctxt_switches")).collect::<String>()
    };
    wait_until(|| {
        let before = switches();
        std::thread::sleep(Duration::from_millis(1500));
        switches() == before
    });
}
