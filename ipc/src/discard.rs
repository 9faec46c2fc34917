//! Gets rid of descriptors that a peer chose, whose closing can block.
//!
//! The last close of a TCP socket with `SO_LINGER` waits for as long as its owner likes, and any
//! close of a FUSE file waits for its server. The kernel does such a close on our thread too when
//! it drops a descriptor that was sent to us and never read.

use std::os::fd::OwnedFd;
use std::thread;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::socket::{setsockopt, sockopt};

/// Whether `fd` is a memfd, which is all that an honest peer sends and which closes at once.
pub(crate) fn is_harmless(fd: &OwnedFd) -> bool {
    fcntl(fd, FcntlArg::F_GET_SEALS).is_ok()
}

/// Runs `close` on a thread that lives no longer than that takes, or here if there can be none.
pub(crate) fn aside(close: impl FnOnce() + Send + 'static) {
    // The thread inherits the mask, and must not take signals that are meant for the program.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    _ = thread::Builder::new().name("ringbus-discard".into()).stack_size(64 << 10).spawn(close);
    _ = mask.and_then(|mask| mask.thread_set_mask());
}

/// Closes `fd`, without lingering if it is itself such a socket.
pub(crate) fn close(fd: OwnedFd) {
    _ = setsockopt(&fd, sockopt::Linger, &libc::linger { l_onoff: 0, l_linger: 0 });
}
