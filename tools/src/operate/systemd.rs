//! What the supervisor tells systemd, and learns from it. See sd_notify(3) and systemd.exec(5).

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

/// How long systemd is asked to wait for the next report. One comes every two seconds, so this
/// passes only if the supervisor itself is stuck.
const EXTENSION: Duration = Duration::from_secs(60);
/// How long a service manager that is not reading may hold up the bus.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);
/// The most servers that a status names. systemd drops a message of over 4,096 bytes.
const MAX_NAMED: usize = 8;

/// Whether standard error leads to the journal. The variable alone does not show that, because a
/// process inherits it even if its output has been redirected.
pub fn logs_to_journal() -> bool {
    let own = nix::sys::stat::fstat(io::stderr());
    let own = own.map(|found| format!("{}:{}", found.st_dev, found.st_ino));
    own.is_ok_and(|own| env::var("JOURNAL_STREAM") == Ok(own))
}

/// Sends notifications, if there is a service manager.
#[derive(Debug, Default)]
pub struct Notifier {
    /// Whether the last one failed, so that a run of failures is logged once.
    failing: bool,
}

impl Notifier {
    pub fn ready(&mut self) {
        self.notify("READY=1\n");
    }

    pub fn stopping(&mut self) {
        self.notify("STOPPING=1\n");
    }

    /// Extends the unit's timeout, and shows why. With no servers, it clears the status.
    pub fn waiting(&mut self, servers: &[&str]) {
        if servers.is_empty() {
            return self.notify("STATUS=\n");
        }
        // A server's name has no control character, and so cannot start another line.
        let (named, others) = servers.split_at(servers.len().min(MAX_NAMED));
        let more =
            if others.is_empty() { "".into() } else { format!(" and {} more", others.len()) };
        let (names, micros) = (named.join(", "), EXTENSION.as_micros());
        self.notify(&format!("EXTEND_TIMEOUT_USEC={micros}\nSTATUS=Waiting for {names}{more}\n"));
    }

    fn notify(&mut self, message: &str) {
        let Some(address) = env::var_os("NOTIFY_SOCKET").filter(|it| !it.is_empty()) else {
            return;
        };
        let sent = send(&address, message);
        if let (Err(cause), false) = (&sent, self.failing) {
            tracing::warn!("cannot reach the service manager at {address:?}: {cause}");
        }
        self.failing = sent.is_err();
    }
}

fn send(address: &OsStr, message: &str) -> io::Result<()> {
    let address = match address.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        [b'/', ..] => SocketAddr::from_pathname(address)?,
        _ => return Err(io::Error::other("only addresses that start with / or @ are supported")),
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}
