//! The bus directory: the lock that keeps a second supervisor out, and the listening socket.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ringbus_ipc::fork::Fd;
use ringbus_ipc::socket::Socket;

use crate::directory;
use crate::error::{Error, Result};

#[derive(Debug)]
pub(super) struct BusDirectory {
    pub path: PathBuf,
    pub listener: Socket,
    /// Whether endpoints of an earlier supervisor may still be running.
    pub has_predecessor: bool,
    socket_path: PathBuf,
    /// Locked while the supervisor runs. It holds the process id, and is emptied at exit if no
    /// endpoint is connected.
    lock: Fd,
}

impl BusDirectory {
    pub fn claim(directory: &Path) -> Result<Self> {
        let socket_path = directory::socket(directory)?;
        let failed = |cause| Error::system(format_args!("set up the bus in {directory:?}"), cause);
        make_directory(directory).map_err(failed)?;
        directory::check_trust(directory)?;

        let mut options = OpenOptions::new();
        options
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .custom_flags(nix::libc::O_NOFOLLOW);
        let mut lock = options.open(directory.join("lock")).map_err(failed)?;
        let locked = acquire(&lock);
        let mut holder = Vec::new();
        (&lock).take(20).read_to_end(&mut holder).map_err(failed)?;
        match locked {
            Ok(()) => {}
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            Err(TryLockError::WouldBlock) => {
                let pid = String::from_utf8_lossy(&holder).trim().parse::<u32>();
                let process = pid.map(|pid| format!(" (process {pid})")).unwrap_or_default();
                let message = format!("a supervisor is already running in {directory:?}{process}");
                return Err(Error::invalid(message));
            }
        }
        write_pid(&mut lock).map_err(failed)?;
        let listener = listen(&socket_path).map_err(failed)?;
        let path = socket_path.parent().unwrap_or(directory).to_owned();
        Ok(Self {
            path,
            listener,
            has_predecessor: !holder.is_empty(),
            socket_path,
            lock: Fd::new(lock),
        })
    }

    /// Tells the next supervisor that no endpoint will reconnect, so it need not wait for any.
    pub fn mark_unused(&self) {
        _ = nix::unistd::ftruncate(&self.lock, 0);
    }
}

impl Drop for BusDirectory {
    fn drop(&mut self) {
        if !self.lock.has_forked() {
            _ = fs::remove_file(&self.socket_path);
        }
    }
}

// The access rules decide who gets in, and can be reloaded, so the modes let every user connect
// whatever the umask. A directory that exists keeps its mode.
fn make_directory(directory: &Path) -> io::Result<()> {
    let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.is_dir();
    let missing: Vec<_> = directory.ancestors().take_while(is_missing).collect();
    for folder in missing.into_iter().rev() {
        match DirBuilder::new().mode(0o755).create(folder) {
            Ok(()) => fs::set_permissions(folder, Permissions::from_mode(0o755))?,
            Err(_) if folder.is_dir() => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}

/// Locks a file. Retries for 250 ms, because a holder that was just killed may not have exited yet.
pub(super) fn acquire(lock: &File) -> Result<(), TryLockError> {
    for _ in 0..25 {
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            result => return result,
        }
    }
    Err(TryLockError::WouldBlock)
}

fn write_pid(lock: &mut File) -> io::Result<()> {
    lock.set_len(0)?;
    lock.write_all(format!("{}\n", std::process::id()).as_bytes())
}

fn listen(path: &Path) -> io::Result<Socket> {
    match fs::symlink_metadata(path) {
        Ok(stale) if stale.file_type().is_socket() => fs::remove_file(path)?,
        Ok(_) => {
            return Err(io::Error::other(format!("{path:?} is in the way, and is not a socket")));
        }
        Err(_) => {}
    }
    let listener = Socket::listen(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}
