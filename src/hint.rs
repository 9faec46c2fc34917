//! Keeps rare branches from slowing the code around them.

/// Runs a rare branch out of line. Give it a `move` closure: the values that it needs are then
/// copied only when it runs, and otherwise stay in registers. A struct that goes through the stack
/// is read back only after every earlier store, which can mean waiting for the peer's cache line.
#[cold]
#[inline(never)]
pub(crate) fn rarely<T>(branch: impl FnOnce() -> T) -> T {
    branch()
}

/// The same for a branch that is less usual than its sibling, and not rare.
#[inline(never)]
pub(crate) fn out_of_line<T>(branch: impl FnOnce() -> T) -> T {
    branch()
}
