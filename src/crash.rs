//! The places at which a test can have this process killed. They compile to nothing, unless the
//! `faults` feature and debug assertions are both on.

macro_rules! points {
    ($($(#[$doc:meta])* $point:ident,)*) => {
        /// A step that has just been taken, with the next still to come.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Point { $($(#[$doc])* $point,)* }

        #[cfg(feature = "faults")]
        impl Point {
            /// All of them.
            pub const ALL: &[Self] = &[$(Self::$point,)*];
        }
    };
}

points! {
    /// A change has been sent to the supervisor.
    Registering,
    /// The supervisor has sent one end of a link.
    HalfIntroduced,
    /// A link's socket has come.
    Introduced,
    /// This side's segment has been sent.
    Greeted,
    /// A frame's body has been written, and not committed.
    Filled,
    /// A frame has been committed, and its reader not woken.
    Committed,
    /// A lane's next ring has been sent, and does not yet follow the last.
    RingSent,
    /// It follows, and is empty.
    RingSwitched,
    /// A pool has a new slab, which the peer has not been sent.
    SlabMade,
    /// The peer has been sent it, and no frame points there.
    SlabSent,
    /// A request has been claimed.
    Claimed,
    /// A frame has been copied out, and the cursor has not passed it.
    Copied,
    /// The cursor has passed a request that is to be sent back.
    Returning,
    /// Sleep has been announced.
    Announced,
    /// A call's request has been sent, and the call not yet recorded.
    Submitted,
    /// An answer has been read, and not yet given to its call.
    Answered,
    /// A handler has returned, and its call is still on the stack of running ones.
    Served,
    /// A caller has been told where its call is to be forwarded.
    Redirected,
    /// A one-way request has been taken, and not yet sent on.
    Relaying,
}

#[cfg(feature = "faults")]
thread_local! {
    static DOOM: std::cell::Cell<Option<(Point, u32)>> = const { std::cell::Cell::new(None) };
}

/// Has the process killed when this thread reaches `point`, having passed it `passes` times.
#[cfg(feature = "faults")]
pub fn crash_at(point: Point, passes: u32) {
    DOOM.set(Some((point, passes)));
}

#[inline(always)]
pub(crate) fn reached(_point: Point) {
    #[cfg(all(feature = "faults", debug_assertions))]
    match DOOM.get().filter(|doom| doom.0 == _point) {
        Some((_, 0)) => _ = nix::sys::signal::raise(nix::sys::signal::SIGKILL),
        Some((point, passes)) => DOOM.set(Some((point, passes - 1))),
        None => {}
    }
}
