//! Starting processes that can outlive this one, and signalling them with no risk that their
//! number has passed to another.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::{fs, io};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::fork::Fd;

/// Sends a signal to the group that the process leads. Linux has had it since 6.9.
const PIDFD_SIGNAL_PROCESS_GROUP: libc::c_uint = 1 << 2;

/// Whom a new process runs as.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Credentials {
    /// Its user.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its other groups.
    pub groups: Vec<u32>,
}

/// How to end a process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// Ask it to leave.
    Terminate,
    /// Leave it no choice.
    Kill,
}

/// What has become of a process that was [described](Process::describe) earlier.
#[derive(Debug)]
pub enum Search {
    /// It still runs.
    Found(Process),
    /// It has ended.
    Gone,
    /// There is no telling from here: it was started in another PID namespace or another boot.
    OutOfSight,
}

/// The leader of a process group. Its descriptor becomes readable when it ends.
#[derive(Debug)]
pub struct Process {
    fd: Fd,
    pid: u32,
    child: Option<Child>,
}

impl Process {
    /// Starts `command` in a session of its own, out of reach of this process's terminal.
    pub fn spawn(mut command: Command, credentials: Option<Credentials>) -> io::Result<Self> {
        let prepare = move || {
            // SAFETY: only `setgroups` takes a pointer, which is to as many groups as it is told.
            unsafe {
                Errno::result(libc::setsid())?;
                if let Some(Credentials { uid, gid, groups }) = &credentials {
                    Errno::result(libc::setgroups(groups.len() as _, groups.as_ptr()))?;
                    Errno::result(libc::setgid(*gid))?;
                    Errno::result(libc::setuid(*uid))?;
                }
            }
            Ok(())
        };
        // SAFETY: the closure makes only system calls, and so takes no lock and allocates nothing.
        let mut child = unsafe { command.pre_exec(prepare) }.spawn()?;
        // The number is the child's until we wait for it.
        match Self::open(child.id()) {
            Ok(process) => Ok(Self { child: Some(child), ..process }),
            Err(cause) => {
                _ = child.kill().and_then(|()| child.wait());
                Err(cause)
            }
        }
    }

    fn open(pid: u32) -> io::Result<Self> {
        // SAFETY: the call takes no pointers.
        let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
        // SAFETY: the call has just returned this descriptor, and nothing else owns it.
        Ok(Self { fd: Fd::new(unsafe { OwnedFd::from_raw_fd(fd as i32) }), pid, child: None })
    }

    /// A line of text that tells this process from every other that has had its number.
    pub fn describe(&self) -> io::Result<String> {
        let malformed = || io::Error::other("/proc does not show the process");
        // /proc may belong to an outer namespace, where the process has another number.
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", self.as_fd().as_raw_fd()))?;
        let pid = info.lines().find_map(|line| line.strip_prefix("Pid:")).ok_or_else(malformed)?;
        let stat = fs::read(format!("/proc/{}/stat", pid.trim()))?;
        // The name comes first, and can hold anything.
        let stat = String::from_utf8_lossy(&stat);
        let fields = stat.rsplit_once(')').ok_or_else(malformed)?.1;
        let started = fields.split_whitespace().nth(19).ok_or_else(malformed)?;
        Ok(format!("{} {} {started}", place()?, self.pid))
    }

    /// Looks for the process that gave `description`.
    pub fn find(description: &str) -> Search {
        let here = place().ok().and_then(|place| description.strip_prefix(&place));
        let Some(pid) = here.and_then(|rest| rest.split_whitespace().next()?.parse().ok()) else {
            return Search::OutOfSight;
        };
        // Described after it is opened, so the description is of the process that we hold.
        match Self::open(pid).map(|process| (process.describe(), process)) {
            Ok((_, process)) if process.has_ended() => Search::Gone,
            Ok((Ok(found), process)) if found == description => Search::Found(process),
            Ok((Ok(_), _)) => Search::Gone,
            Err(cause) if cause.raw_os_error() == Some(libc::ESRCH) => Search::Gone,
            _ => Search::OutOfSight,
        }
    }

    /// Its number.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    fn has_ended(&self) -> bool {
        poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
    }

    /// Signals it and its group. Before Linux 6.9, only the group of a child can be reached safely.
    pub fn signal(&self, signal: Signal) {
        let number = if signal == Signal::Kill { libc::SIGKILL } else { libc::SIGTERM };
        let send = |flags: libc::c_uint| {
            let (fd, info) = (self.as_fd().as_raw_fd(), std::ptr::null::<libc::siginfo_t>());
            // SAFETY: the only pointer may be null.
            Errno::result(unsafe {
                libc::syscall(libc::SYS_pidfd_send_signal, fd, number, info, flags)
            })
        };
        if send(PIDFD_SIGNAL_PROCESS_GROUP) != Err(Errno::EINVAL) {
            return;
        }
        if self.child.is_some() {
            // SAFETY: the call takes no pointers. The number is the child's until we wait for it.
            unsafe { libc::killpg(self.pid as libc::pid_t, number) };
        } else {
            _ = send(0);
        }
    }

    /// Kills what is left of its group, and tells how it ended, which only its parent can know.
    pub fn finish(self) -> Option<ExitStatus> {
        self.signal(Signal::Kill);
        self.child?.wait().ok()
    }
}

impl AsFd for Process {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// The boot and the namespace in which this process's view of process numbers holds.
fn place() -> io::Result<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    Ok(format!("{} {}", boot.trim(), fs::read_link("/proc/self/ns/pid")?.display()))
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    fn sleeper() -> Process {
        let mut command = Command::new("sleep");
        command.arg("60");
        Process::spawn(command, None).unwrap()
    }

    #[test]
    fn a_process_is_found_by_its_description_until_it_ends() {
        let process = sleeper();
        let description = process.describe().unwrap();
        let Search::Found(found) = Process::find(&description) else { panic!("not found") };
        found.signal(Signal::Terminate);
        poll(&mut [PollFd::new(found.as_fd(), PollFlags::POLLIN)], 60_000u16).unwrap();
        assert!(matches!(Process::find(&description), Search::Gone));
        assert_eq!(process.finish().unwrap().signal(), Some(libc::SIGTERM));
        assert!(matches!(Process::find(&description), Search::Gone));
    }

    #[test]
    fn another_process_with_the_same_number_is_not_taken_for_it() {
        let process = sleeper();
        let description = process.describe().unwrap();
        let started_later = format!("{description}0");
        assert!(matches!(Process::find(&started_later), Search::Gone));
        let elsewhere = description.replace("pid:[", "pid:[1");
        assert!(matches!(Process::find(&elsewhere), Search::OutOfSight));
        process.finish();
    }
}
