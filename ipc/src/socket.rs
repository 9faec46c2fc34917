//! Unix sockets that never block and never raise SIGPIPE, and that carry descriptors.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{
    self, AddressFamily, Backlog, ControlMessage, MsgFlags, SockFlag, SockType, UnixAddr, sockopt,
};
use nix::sys::stat::Mode;

pub use crate::ancillary::Attachment;
use crate::fork::{self, Fd};
use crate::{ancillary, discard};

const FLAGS: SockFlag = SockFlag::SOCK_CLOEXEC.union(SockFlag::SOCK_NONBLOCK);

/// Who is at the other end of a socket, as the kernel saw them when they connected.
#[derive(Debug, Clone)]
pub struct PeerCredentials {
    /// The process, or 0 if it is outside our PID namespace.
    pub pid: u32,
    /// Its effective user.
    pub uid: u32,
    /// Its effective group.
    pub gid: u32,
    /// Its other groups.
    pub groups: Vec<u32>,
}

/// One end of a connection, or a listener, and whether this end has stopped writing.
#[derive(Debug)]
pub struct Socket(Fd, AtomicBool);

impl From<Fd> for Socket {
    fn from(mut fd: Fd) -> Self {
        fd.set_suspect(false);
        Self(fd, AtomicBool::new(false))
    }
}

impl From<Socket> for Fd {
    /// Gives up the socket without shutting it down, so that it can be passed on.
    fn from(socket: Socket) -> Self {
        // SAFETY: read once, from a socket that is never dropped.
        unsafe { std::ptr::read(&std::mem::ManuallyDrop::new(socket).0) }
    }
}

impl Fd {
    /// For a socket: whether the other end has been closed.
    pub fn has_hung_up(&self) -> bool {
        poll(&mut [PollFd::new(self.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        discard::shut_down(&mut self.0);
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Calls `act` with an address for `path`. An address holds only 107 bytes, so a longer path is
/// reached through a descriptor of its folder, by way of /proc.
fn with_address(path: &Path, act: impl FnOnce(&UnixAddr) -> nix::Result<()>) -> io::Result<()> {
    let (folder, name) = match (UnixAddr::new(path), path.parent(), path.file_name()) {
        (Err(Errno::ENAMETOOLONG), Some(folder), Some(name)) => (folder, name),
        (address, ..) => return Ok(act(&address?)?),
    };
    let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    let folder = open(folder, flags, Mode::empty())?;
    let short = Path::new("/proc/thread-self/fd").join(folder.as_raw_fd().to_string());
    if !short.exists() {
        return Err(io::Error::other("a socket path of over 107 bytes needs /proc to be mounted"));
    }
    Ok(act(&UnixAddr::new(&short.join(name))?)?)
}

impl Socket {
    /// The two ends of a link's socket, which keeps message boundaries.
    pub fn pair() -> io::Result<(Fd, Fd)> {
        #[cfg(feature = "simulation")]
        crate::simulation::attempt(crate::simulation::Operation::SocketPair)?;
        let _no_fork = fork::hold_off();
        let (a, b) = socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, FLAGS)?;
        Ok((Fd::new(a), Fd::new(b)))
    }

    fn stream() -> io::Result<Self> {
        let _no_fork = fork::hold_off();
        Ok(Fd::new(socket::socket(AddressFamily::Unix, SockType::Stream, FLAGS, None)?).into())
    }

    /// Listens for streams at `path`.
    pub fn listen(path: &Path) -> io::Result<Self> {
        let listener = Self::stream()?;
        with_address(path, |address| socket::bind(listener.raw(), address))?;
        socket::listen(&listener, Backlog::MAXALLOWABLE)?;
        Ok(listener)
    }

    /// Connects to the listener at `path`. A full backlog gives `WouldBlock`.
    pub fn connect(path: &Path) -> io::Result<Self> {
        let stream = Self::stream()?;
        with_address(path, |address| socket::connect(stream.raw(), address))?;
        Ok(stream)
    }

    /// Takes the next waiting connection.
    pub fn accept(&self) -> io::Result<Self> {
        let _no_fork = fork::hold_off();
        Ok(Fd::new(socket::accept4(self, FLAGS)?).into())
    }

    fn raw(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }

    /// Sends as much of `bytes` as fits, with `fd` attached to the first of them.
    ///
    /// A closed peer gives `BrokenPipe` or `ConnectionReset`. `QuotaExceeded` says nothing of this
    /// peer: the user has more descriptors unread, on all sockets, than `ulimit -Hn` allows.
    pub fn send(&self, bytes: &[u8], fd: Option<BorrowedFd<'_>>) -> io::Result<usize> {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        let Some(fd) = fd else {
            return Ok(socket::send(self.raw(), bytes, flags)?);
        };
        #[cfg(feature = "simulation")]
        crate::simulation::attempt(crate::simulation::Operation::SendDescriptor)?;
        let fds = [fd.as_raw_fd()];
        let rights = [ControlMessage::ScmRights(&fds)];
        let send =
            || socket::sendmsg::<()>(self.raw(), &[IoSlice::new(bytes)], &rights, flags, None);
        match send() {
            Err(Errno::ETOOMANYREFS) => at_hard_limit(send),
            sent => Ok(sent?),
        }
    }

    /// Reads into `buffer`. A length of 0 means that the peer has closed its end, or sent an
    /// empty message. On a link's socket, the part of a message that does not fit is lost.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Attachment)> {
        let (len, descriptors) = ancillary::receive(self.as_fd(), buffer, 0)?;
        Ok((len, discard::keep_one(descriptors)))
    }

    /// As [`receive`](Self::receive), but the bytes and the descriptor also stay in the socket. So
    /// a descriptor for which there is no room can be asked for again.
    pub fn peek(&self, buffer: &mut [u8]) -> io::Result<(usize, Attachment)> {
        let (len, descriptors) = ancillary::receive(self.as_fd(), buffer, libc::MSG_PEEK)?;
        Ok((len, discard::keep_one(descriptors)))
    }

    /// Removes what a [`peek`](Self::peek) has put in `peeked`. Keep its descriptor open meanwhile,
    /// so that the kernel does not do the last close here.
    pub fn skip(&self, peeked: &mut [u8]) {
        while socket::recv(self.raw(), peeked, MsgFlags::MSG_DONTWAIT) == Err(Errno::ECONNRESET) {}
    }

    /// Ends this side's writing. The peer reads that as the end, and can still send.
    pub fn stop_writing(&self) {
        // SeqCst: pair "stopped", with `has_stopped_writing` after a send that this has made fail.
        self.1.store(true, SeqCst);
        _ = socket::shutdown(self.raw(), socket::Shutdown::Write);
    }

    /// Whether a send's `BrokenPipe` is this side's doing, so that the peer may still be there.
    pub fn has_stopped_writing(&self) -> bool {
        // SeqCst: pair "stopped", with `stop_writing`.
        self.1.load(SeqCst)
    }

    /// Whether the other end has been closed, without reading anything.
    pub fn has_hung_up(&self) -> bool {
        self.0.has_hung_up()
    }

    /// Waits until there is something to read, or room to write if `writing`, or a signal.
    pub fn wait(&self, writing: bool, timeout: Option<std::time::Duration>) {
        #[cfg(feature = "simulation")]
        let Ok(timeout) = crate::simulation::wait(self.as_fd(), writing, timeout) else { return };
        let events =
            if writing { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
        // Whatever went wrong shows in the read or write that follows.
        _ = poll(&mut [PollFd::new(self.as_fd(), events)], crate::poll::round_up(timeout));
    }

    /// Who connected.
    pub fn peer(&self) -> io::Result<PeerCredentials> {
        let peer = socket::getsockopt(self, sockopt::PeerCredentials)?;
        let mut groups = vec![0; 32];
        loop {
            let mut size = size_of_val(groups.as_slice()) as libc::socklen_t;
            // SAFETY: `groups` has room for `size` bytes.
            let result = Errno::result(unsafe {
                let list = groups.as_mut_ptr().cast();
                libc::getsockopt(self.raw(), libc::SOL_SOCKET, libc::SO_PEERGROUPS, list, &mut size)
            });
            groups.resize(size as usize / size_of::<u32>(), 0u32);
            if result != Err(Errno::ERANGE) {
                result?;
                let (pid, uid, gid) = (peer.pid() as u32, peer.uid(), peer.gid());
                return Ok(PeerCredentials { pid, uid, gid, groups });
            }
        }
    }
}

/// The kernel counts a user's unread descriptors against the sender's soft limit on open files.
/// That is often 1,024, which the links to one stopped process can fill. So a send that it has
/// refused is repeated under the hard limit, and the soft one is then put back.
fn at_hard_limit(send: impl FnOnce() -> nix::Result<usize>) -> io::Result<usize> {
    static RAISED: Mutex<()> = Mutex::new(());
    let _no_fork = fork::hold_off();
    let _alone = RAISED.lock().unwrap_or_else(PoisonError::into_inner);
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    let sent = send();
    // Lowering a soft limit cannot fail.
    _ = setrlimit(Resource::RLIMIT_NOFILE, soft, hard);
    sent.map_err(|cause| match cause {
        Errno::ETOOMANYREFS => io::Error::new(
            io::ErrorKind::QuotaExceeded,
            format!(
                "this user has sent over {hard} descriptors (ulimit -Hn) that have not been read; \
                 is a process stopped?"
            ),
        ),
        _ => cause.into(),
    })
}
