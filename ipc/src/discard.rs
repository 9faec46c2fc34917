//! Gets rid of descriptors that a peer chose, whose closing can block.
//!
//! The last close of a TCP socket with `SO_LINGER` waits for as long as its owner likes, and any
//! close of a FUSE file waits for its server. The kernel does such a close on our thread too when
//! it drops a descriptor that was sent to us and never read.

use std::os::fd::{AsFd, AsRawFd};
use std::thread;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::socket::{SockType, UnixAddr, getsockname, getsockopt, setsockopt, sockopt};

use crate::fork::Fd;
use crate::socket::Socket;

/// Whether `fd` is a memfd, which is all that an honest peer sends and which closes at once.
pub(crate) fn is_harmless(fd: &Fd) -> bool {
    fcntl(fd, FcntlArg::F_GET_SEALS).is_ok()
}

/// Closes `fds` on a thread that lives no longer than that takes, or here if there can be none.
pub(crate) fn aside(fds: Vec<Fd>) {
    // The thread inherits the mask, and must not take signals that are meant for the program.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let thread = thread::Builder::new().name("ringbus-discard".into()).stack_size(128 << 10);
    _ = thread.spawn(move || fds.into_iter().for_each(close));
    _ = mask.and_then(|mask| mask.thread_set_mask());
}

fn close(fd: Fd) {
    let is_link = getsockname::<UnixAddr>(fd.as_fd().as_raw_fd()).is_ok()
        && getsockopt(&fd, sockopt::SockType) == Ok(SockType::SeqPacket)
        && getsockopt(&fd, sockopt::AcceptConn) == Ok(false);
    if is_link {
        // It may be an honest end that was never used, which no forked child must keep open.
        return drop(Socket::from(fd));
    }
    _ = setsockopt(&fd, sockopt::Linger, &libc::linger { l_onoff: 0, l_linger: 0 });
    // Outside the gate, so that a close that blocks holds up no fork.
    drop(fd.release());
}
