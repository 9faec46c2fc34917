//! Child processes under a watchdog.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const WATCHDOG: Duration = Duration::from_secs(120);

/// Waits until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < WATCHDOG, "the condition never came true");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(()));
}

pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

/// Whether a process has this number, and has not ended.
pub fn is_alive(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// A child whose output goes to files. It is killed when this is dropped.
pub struct Process {
    child: Child,
    command: String,
    stdout: PathBuf,
    stderr: PathBuf,
    lines_read: usize,
}

impl Process {
    pub fn start(command: &mut Command, folder: &Path) -> Self {
        let file = || tempfile::NamedTempFile::new_in(folder).unwrap().keep().unwrap().1;
        let open = |path| File::options().append(true).open(path).unwrap();
        let (stdout, stderr) = (file(), file());
        command.stdin(Stdio::piped()).stdout(open(&stdout)).stderr(open(&stderr));
        let child = command.spawn().unwrap_or_else(|cause| panic!("{command:?}: {cause}"));
        Self { child, command: format!("{command:?}"), stdout, stderr, lines_read: 0 }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap_or_default()).into()
    }

    pub fn diagnostics(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap_or_default()).into()
    }

    /// Waits for the next line of its output.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        let line = wait_for(|| {
            let was_running = self.is_running();
            let output = self.output();
            let line = output.split_inclusive('\n').nth(self.lines_read);
            let line = line.and_then(|line| line.strip_suffix('\n')).map(String::from);
            assert!(line.is_some() || was_running, "{} has ended", self.command);
            line
        });
        self.lines_read += 1;
        line
    }

    pub fn write(&mut self, text: &str) -> &mut Self {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
        self
    }

    pub fn close_input(&mut self) {
        self.child.stdin = None;
    }

    /// Closes its input, and waits for it to end. Gives `None` if a signal ended it.
    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        self.close_input();
        wait_for(|| self.child.try_wait().unwrap()).code()
    }

    /// Waits for it to exit with `code`, and returns all its output.
    #[track_caller]
    pub fn exits(&mut self, code: i32) -> String {
        assert_eq!(self.wait(), Some(code), "{}", self.command);
        self.output()
    }

    #[track_caller]
    pub fn succeeds(&mut self) -> String {
        self.exits(0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}{}", self.command, self.output(), self.diagnostics());
        }
    }
}
