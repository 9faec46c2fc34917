//! Unix sockets that never block and never raise SIGPIPE, and that carry descriptors.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{
    self, AddressFamily, Backlog, ControlMessage, MsgFlags, Shutdown, SockFlag, SockType, UnixAddr,
    sockopt,
};

use crate::discard;
use crate::fork::{self, Fd};

const FLAGS: SockFlag = SockFlag::SOCK_CLOEXEC.union(SockFlag::SOCK_NONBLOCK);
/// Room for the most descriptors that one message can carry, which is 253, and for credentials.
/// The kernel would close on our thread those that did not fit.
const CONTROL: usize = 1152;
const SCM_PIDFD: libc::c_int = 4;
/// The reads with which a socket is emptied before it is closed. An honest peer's takes fewer.
const MAX_LAST_READS: usize = 1024;

/// What came with the bytes of one read.
#[derive(Debug)]
pub enum Attachment {
    /// Nothing.
    None,
    /// One descriptor.
    Fd(Fd),
    /// A descriptor that this process had no room for, or more than one.
    Lost,
}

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

/// One end of a connection, or a listener.
#[derive(Debug)]
pub struct Socket(Fd);

impl From<Fd> for Socket {
    fn from(mut fd: Fd) -> Self {
        fd.set_suspect(false);
        Self(fd)
    }
}

impl Drop for Socket {
    /// Closing drops the descriptors that are unread, which can block.
    fn drop(&mut self) {
        let is_empty = socket::shutdown(self.raw(), Shutdown::Both).is_err() || self.drain();
        self.0.set_suspect(!is_empty);
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Socket {
    /// The two ends of a link's socket, which keeps message boundaries.
    pub fn pair() -> io::Result<(Fd, Fd)> {
        let _no_fork = fork::hold_off();
        let (a, b) = socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, FLAGS)?;
        Ok((Fd::new(a), Fd::new(b)))
    }

    fn stream() -> io::Result<Self> {
        let _no_fork = fork::hold_off();
        Ok(Self(Fd::new(socket::socket(AddressFamily::Unix, SockType::Stream, FLAGS, None)?)))
    }

    /// Listens for streams at `path`.
    pub fn listen(path: &Path) -> io::Result<Self> {
        let listener = Self::stream()?;
        socket::bind(listener.raw(), &UnixAddr::new(path)?)?;
        socket::listen(&listener, Backlog::MAXALLOWABLE)?;
        Ok(listener)
    }

    /// Connects to the listener at `path`. A full backlog gives `WouldBlock`.
    pub fn connect(path: &Path) -> io::Result<Self> {
        let stream = Self::stream()?;
        socket::connect(stream.raw(), &UnixAddr::new(path)?)?;
        Ok(stream)
    }

    /// Takes the next waiting connection.
    pub fn accept(&self) -> io::Result<Self> {
        let _no_fork = fork::hold_off();
        Ok(Self(Fd::new(socket::accept4(self, FLAGS)?)))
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
    // nix hides the descriptors of a truncated message, which would leak them.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Attachment)> {
        let mut vector =
            libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        let mut control = [0u64; CONTROL / 8];
        // SAFETY: a plain C structure, for which zero is a valid value.
        let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
        message.msg_iov = &raw mut vector;
        message.msg_iovlen = 1;
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = CONTROL as _;
        let no_fork = fork::hold_off();
        let len = loop {
            let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
            // SAFETY: `message` points to `buffer` and `control`, with their true sizes.
            match Errno::result(unsafe { libc::recvmsg(self.raw(), &mut message, flags) }) {
                // A peer that closed with unread input causes one reset, ahead of what it sent.
                Err(Errno::ECONNRESET) => {}
                result => break result? as usize,
            }
        };
        // SAFETY: `recvmsg` has just filled it in, and this is the one call for it.
        let mut fds = unsafe { adopt_all(&message) };
        drop(no_fork);
        fds.iter_mut().take(1).for_each(|fd| fd.set_suspect(true));
        if fds.len() > 1 {
            discard::aside(fds.split_off(1));
            return Ok((len, Attachment::Lost));
        }
        let attachment = match (fds.pop(), message.msg_flags & libc::MSG_CTRUNC) {
            (None, 0) => Attachment::None,
            (Some(fd), 0) => Attachment::Fd(fd),
            _ => Attachment::Lost,
        };
        Ok((len, attachment))
    }

    /// Reads a socket that has been shut down. Returns whether nothing is left in it.
    fn drain(&self) -> bool {
        let mut bytes = [0; 4096];
        for _ in 0..MAX_LAST_READS {
            match self.receive(&mut bytes) {
                Ok((0, Attachment::None)) => return !self.has_packet(),
                Ok((_, Attachment::Lost)) => return false,
                Ok(_) => {}
                Err(_) => return true,
            }
        }
        false
    }

    /// An empty packet reads like the end, except that it can come with its sender's credentials.
    fn has_packet(&self) -> bool {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_PEEK;
        socket::getsockopt(self, sockopt::SockType) == Ok(SockType::SeqPacket)
            && socket::setsockopt(self, sockopt::PassCred, &true).is_ok()
            && socket::recvmsg::<()>(self.raw(), &mut [], None, flags)
                .is_ok_and(|peeked| peeked.flags.contains(MsgFlags::MSG_CTRUNC))
    }

    /// Whether the other end has been closed, without reading anything.
    pub fn has_hung_up(&self) -> bool {
        let mut fds = [PollFd::new(self.as_fd(), PollFlags::empty())];
        poll(&mut fds, PollTimeout::ZERO) == Ok(1)
    }

    /// Waits until there is something to read, or room to write if `writing`, or a signal.
    pub fn wait(&self, writing: bool, timeout: Option<std::time::Duration>) {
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

/// Takes charge of every descriptor that came with `message`.
///
/// # Safety
/// `recvmsg` has just filled in `message`, and nothing has taken those descriptors.
unsafe fn adopt_all(message: &libc::msghdr) -> Vec<Fd> {
    let mut fds = Vec::new();
    // SAFETY: the kernel wrote aligned headers, each followed by as much data as its length says,
    // and the macros stop at the end of what it wrote. The caller vouches for the descriptors.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(message);
        while let Some(header) = next.as_ref() {
            if let (libc::SOL_SOCKET, libc::SCM_RIGHTS | SCM_PIDFD) =
                (header.cmsg_level, header.cmsg_type)
            {
                #[allow(clippy::unnecessary_cast, reason = "the field is narrower under musl")]
                let bytes = (header.cmsg_len as usize).saturating_sub(size_of::<libc::cmsghdr>());
                let data = libc::CMSG_DATA(next).cast::<RawFd>();
                let numbers = std::slice::from_raw_parts(data, bytes / size_of::<RawFd>());
                // A pidfd that could not be made is a negative error.
                let open = numbers.iter().filter(|&&number| number >= 0);
                fds.extend(open.map(|&number| Fd::new(OwnedFd::from_raw_fd(number))));
            }
            next = libc::CMSG_NXTHDR(message, next);
        }
    }
    fds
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
