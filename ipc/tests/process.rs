//! Starting and signalling processes from a thread or a process that is restricted.
#![cfg(not(loom))]

use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use nix::poll::{PollFd, PollFlags, poll};
use ringbus_ipc::process::{Process, Setup, Signal, SpawnError};

fn spawn(script: &str) -> Result<Process, SpawnError> {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    Process::spawn(command, Setup::default(), tempfile::tempfile().unwrap())
}

fn wait(process: &Process) {
    assert_eq!(poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], 60_000u16), Ok(1));
}

/// Runs `test` on a thread on which the system call `number` fails with EPERM, as it does under
/// the seccomp profile of an old container runtime.
fn refusing(number: libc::c_long, test: impl FnOnce() + Send) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, number as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
            // SAFETY: `filter` points to `steps`, which the kernel copies. Both calls affect only
            // this thread and its children.
            unsafe {
                assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
                assert_eq!(
                    libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter),
                    0
                );
            }
            test();
        });
    });
}

#[test]
fn a_refused_pidfd_open_is_named_as_the_cause() {
    refusing(libc::SYS_pidfd_open, || {
        let message = spawn("exit").unwrap_err().to_string();
        assert!(message.contains("pidfd_open") && message.contains("seccomp"), "{message}");
    });
}

#[test]
fn a_child_is_signalled_even_if_pidfd_send_signal_is_refused() {
    refusing(libc::SYS_pidfd_send_signal, || {
        let process = spawn("exec sleep 100").unwrap();
        process.signal(Signal::Terminate);
        wait(&process);
        assert_eq!(process.finish().unwrap().signal(), Some(libc::SIGTERM));
    });
}

#[test]
fn stray_descriptors_are_closed_even_without_close_range() {
    refusing(libc::SYS_close_range, || {
        // SAFETY: the call takes no pointers. The copy is inheritable, and is left open.
        let stray = unsafe { libc::fcntl(2, libc::F_DUPFD, 100) };
        let process = spawn(&format!("test ! -e /proc/self/fd/{stray}")).unwrap();
        wait(&process);
        assert!(stray > 0 && process.finish().unwrap().success());
    });
}

#[test]
fn an_exit_status_is_kept_in_a_program_that_ignores_sigchld() {
    if std::env::var_os("IGNORES_SIGCHLD").is_some() {
        let process = spawn("exit 7").unwrap();
        wait(&process);
        return assert_eq!(process.finish().unwrap().code(), Some(7));
    }
    let mut again = Command::new("env");
    again.args(["--ignore-signal=CHLD", "IGNORES_SIGCHLD=1"]).arg(std::env::current_exe().unwrap());
    let output = again.arg("ignores_sigchld").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
}
