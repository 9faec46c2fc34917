//! A private PostgreSQL server, for tests and benchmarks. It listens on a Unix socket in a temporary
//! folder, and on no TCP port. Every function panics if it fails.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, geteuid};
use tempfile::TempDir;

/// A timeout that is not meant to pass.
pub const LONG: Duration = Duration::from_secs(120);

/// Killing a server loses nothing that it has written, so only a benchmark needs `fsync`.
const SETTINGS: &str = "listen_addresses = ''\nport = 5432\nmax_prepared_transactions = 100\n\
    fsync = off\nshared_buffers = 32MB\ndynamic_shared_memory_type = mmap\n";

/// Polls until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < LONG, "the condition never came true");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(()));
}

/// The folder of the server's programs: on the `PATH`, or else the newest where Debian puts them.
fn programs() -> Option<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut debian: Vec<_> = versions.map(|version| version.path().join("bin")).collect();
    debian.sort_by(|a, b| b.cmp(a));
    let path = env::var_os("PATH").unwrap_or_default();
    let has_all = |folder: &PathBuf| ["initdb", "psql"].iter().all(|it| folder.join(it).exists());
    env::split_paths(&path).chain(debian).find(has_all)
}

/// PostgreSQL refuses to run as root.
fn ordinary_user() -> Option<User> {
    geteuid().is_root().then(|| User::from_name("nobody").unwrap().unwrap())
}

fn signal(pid: u32, signal: Signal) {
    _ = kill(Pid::from_raw(pid as i32), signal);
}

/// The state and the parent of a process.
fn stat(pid: u32) -> Option<(char, u32)> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = text.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.chars().next()?, fields.next()?.parse().ok()?))
}

/// A running server, which is stopped and removed when this is dropped. Its superuser is `postgres`.
#[derive(Debug)]
pub struct Cluster {
    programs: PathBuf,
    server: Option<Child>,
    folder: TempDir,
}

impl Cluster {
    /// Starts a new one, with these extra lines in its configuration.
    ///
    /// If PostgreSQL is not installed, this says that the test is skipped and gives `None`, or fails
    /// if `RINGBUS_TEST_NO_SKIP` is set.
    pub fn new(settings: &str) -> Option<Self> {
        let Some(programs) = programs() else {
            assert!(env::var_os("RINGBUS_TEST_NO_SKIP").is_none(), "this test needs PostgreSQL");
            _ = writeln!(std::io::stderr(), "skipped: a test that needs PostgreSQL");
            return None;
        };
        let mut cluster = Self { programs, server: None, folder: tempfile::tempdir().unwrap() };
        if let Some(user) = ordinary_user() {
            std::os::unix::fs::chown(&cluster.folder, Some(user.uid.as_raw()), None).unwrap();
        }
        cluster.initialise(settings);
        Some(cluster)
    }

    /// Replaces it with a new, empty cluster at the same address.
    pub fn initialise(&mut self, settings: &str) {
        self.stop();
        let data = self.folder.path().join("data");
        _ = fs::remove_dir_all(&data);
        let mut initdb = self.command("initdb");
        initdb.args(["-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8"]);
        succeeded(initdb.args(["--no-sync", "--no-locale"]).output().unwrap());
        let mut file = File::options().append(true).open(data.join("postgresql.conf")).unwrap();
        let socket = self.folder.path().display();
        writeln!(file, "unix_socket_directories = '{socket}'\n{SETTINGS}{settings}").unwrap();
        self.start();
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.env_clear().current_dir(self.folder.path()).stdin(Stdio::null());
        if let Some(user) = ordinary_user() {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    /// Starts it after [`kill`](Self::kill), and waits until it accepts connections.
    pub fn start(&mut self) {
        let path = self.folder.path().join("log");
        let log = File::options().create(true).append(true).open(&path).unwrap();
        let server = self.command("postgres").args(["-D", "data"]).stderr(log).spawn().unwrap();
        self.server = Some(server);
        wait_until(|| {
            let ended = self.server.as_mut().unwrap().try_wait().unwrap();
            assert!(ended.is_none(), "PostgreSQL has ended: {}", self.log());
            self.psql("postgres", "").status.success()
        });
    }

    /// Kills all of its processes at once, as a crash would.
    pub fn kill(&mut self) {
        let Some(mut server) = self.server.take() else { return };
        if server.try_wait().unwrap().is_some() {
            return;
        }
        // While it is stopped it starts no child and reaps none, so their numbers stay theirs.
        signal(server.id(), Signal::SIGSTOP);
        wait_until(|| matches!(stat(server.id()), Some(('T' | 'Z', _))));
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        let pids = names.filter_map(|name| name.to_str()?.parse().ok());
        let is_child = |pid: &u32| stat(*pid).is_some_and(|(_, parent)| parent == server.id());
        let children: Vec<u32> = pids.filter(is_child).collect();
        children.iter().for_each(|&child| signal(child, Signal::SIGKILL));
        wait_until(|| children.iter().all(|&child| matches!(stat(child), None | Some(('Z', _)))));
        server.kill().unwrap();
        server.wait().unwrap();
    }

    /// Unlike a kill, this lets it remove its System V segment, which only a restart would reuse.
    fn stop(&mut self) {
        if let Some(mut server) = self.server.take()
            && server.try_wait().is_ok_and(|ended| ended.is_none())
        {
            signal(server.id(), Signal::SIGQUIT);
            _ = server.wait();
        }
    }

    /// The connection string of a database, for the superuser.
    pub fn connection(&self, database: &str) -> String {
        format!("host='{}' port=5432 user=postgres dbname={database}", self.folder.path().display())
    }

    /// Runs `sql`, and gives its rows: one on each line, with `|` between the values.
    #[track_caller]
    pub fn sql(&self, database: &str, sql: &str) -> String {
        succeeded(self.psql(database, sql)).trim_end().into()
    }

    fn psql(&self, database: &str, sql: &str) -> Output {
        let mut psql = self.command("psql");
        psql.args(["-XqAt", "-d", &self.connection(database), "-c", sql]).output().unwrap()
    }

    /// The names of the transactions that are prepared in any of its databases.
    pub fn prepared(&self) -> Vec<String> {
        let names = self.sql("postgres", "SELECT gid FROM pg_prepared_xacts ORDER BY gid");
        names.lines().map(Into::into).collect()
    }

    /// What it has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }
}

#[track_caller]
fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.stop();
    }
}
