//! The steps of commit and recovery at which a test can have a process killed. They compile to
//! nothing, unless the `faults` feature and debug assertions are both on.

/// Names the point at which a process is to die, as `Debug` prints it.
pub const VARIABLE: &str = "RINGBUS_CRASH_AT";
/// Names a folder, through which a test can have a running process die once. A process dies at a
/// point if it can remove the file `SERVER.POINT` there.
pub const FOLDER: &str = "RINGBUS_CRASH_FOLDER";
/// What stands for `SERVER` in a process that is no managed server.
pub const UNMANAGED: &str = "client";

/// A step that has just been taken, with the next still to come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Point {
    /// An initiator has asked for a commit.
    CommitAsked,
    /// A participant has opened a branch.
    Joined,
    /// It has prepared the branch, and not voted.
    Prepared,
    /// It has voted to commit.
    Voted,
    /// It has been told to commit, in one phase or two.
    Ordered,
    /// It has committed or rolled back, and not said so.
    Completed,
    /// Its recovery has orders, and has carried out none.
    Scanned,
    /// Its recovery has carried one out, and not said so.
    Recovered,
    /// The coordinator has asked the branches to prepare.
    Polled,
    /// It has every vote, and has not written its decision.
    Deciding,
    /// It has synced the decision, and told nobody.
    Decided,
    /// It has told a branch to commit.
    Announced,
    /// Every branch has committed, and the decision is still in the log.
    Finished,
}

/// Dies here if the environment says so.
#[inline(always)]
pub fn reached(_point: Point) {
    #[cfg(all(feature = "faults", debug_assertions))]
    if std::env::var(VARIABLE).is_ok_and(|name| name == format!("{_point:?}")) || take_file(_point)
    {
        _ = nix::sys::signal::raise(nix::sys::signal::SIGKILL);
    }
}

#[cfg(all(feature = "faults", debug_assertions))]
fn take_file(point: Point) -> bool {
    let Ok(folder) = std::env::var(FOLDER) else { return false };
    let server = std::env::var("RINGBUS_SERVER").unwrap_or_else(|_| UNMANAGED.into());
    std::fs::remove_file(format!("{folder}/{server}.{point:?}")).is_ok()
}
