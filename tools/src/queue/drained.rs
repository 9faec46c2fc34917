//! Ends a managed script that keeps running `ringbus dequeue` while it is being drained.
//!
//! Each such command fails at once. A script that checks for that leaves its loop and cleans up, and
//! is not disturbed. One that does not would spin until `drain_timeout`, so it gets the SIGTERM
//! early. The commands count their refusals in a file, since none outlives its own.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use nix::fcntl::OFlag;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid, getpid, getppid, getsid};

use crate::exit::say;

/// The refusals after which one parent process is taken to be ignoring them.
const BY_ONE_PARENT: usize = 5;
/// The same for the whole server, whose loop may start each command from a new subshell. It is
/// higher because each of many parallel loops is refused once.
const BY_ONE_SERVER: usize = 100;

/// Counts one dequeue that was refused because its server is being drained.
pub fn note_refusal() {
    // After an error here, the supervisor still ends the script at `drain_timeout`.
    if let Ok(Some(pid)) = looping_process() {
        say(format_args!("process {pid} keeps dequeuing while it is drained; sending SIGTERM"));
        _ = kill(pid, Signal::SIGTERM);
    }
}

fn looping_process() -> io::Result<Option<Pid>> {
    // The supervisor starts each server in a session of its own.
    let (server, parent) = (getsid(None)?, getppid());
    let is_script = server != getpid() && getsid(Some(parent))? == server;
    if !is_script || std::env::var_os("RINGBUS_SERVER").is_none() {
        return Ok(None);
    }
    let path = std::env::temp_dir().join(format!("ringbus-drain-{server}-{}", start_time(server)?));
    let mut options = File::options();
    options.read(true).append(true).create(true).mode(0o600);
    let mut file = options.custom_flags(OFlag::O_NOFOLLOW.bits()).open(&path)?;
    let metadata = file.metadata()?;
    if metadata.uid() != geteuid().as_raw() || metadata.nlink() != 1 {
        return Ok(None);
    }
    let (own, mut parents) = (format!("{parent}\n"), String::new());
    file.write_all(own.as_bytes())?;
    file.rewind()?;
    file.read_to_string(&mut parents)?;
    let looping = if parents.lines().count() >= BY_ONE_SERVER {
        Some(server)
    } else {
        let by_parent = parents.split_inclusive('\n').filter(|line| *line == own).count();
        (by_parent >= BY_ONE_PARENT).then_some(parent)
    };
    if looping.is_some() {
        _ = fs::remove_file(path);
    }
    Ok(looping)
}

/// Tells a process from an earlier one with the same number. It is field 22 of `stat`.
fn start_time(pid: Pid) -> io::Result<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let field = stat.rsplit(") ").next().and_then(|rest| rest.split(' ').nth(19));
    field.and_then(|field| field.parse().ok()).ok_or(io::ErrorKind::InvalidData.into())
}
