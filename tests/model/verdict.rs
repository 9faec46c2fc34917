//! How the process that plays one run tells the test what happened.

use std::fmt::{Arguments, Display};
use std::sync::LazyLock;

pub const TRACE: &str = "RINGBUS_MODEL_TRACE";
/// What the line that names a broken promise starts with.
pub const VIOLATION: &str = "violation of ";
/// What each line of a trace starts with.
pub const NOTE: &str = "| ";

/// Ends the run at once, since its other threads may be anywhere.
pub fn violated(promise: &str, what: impl Display) -> ! {
    println!("\n{VIOLATION}{promise}: {what}");
    std::process::exit(1)
}

/// Unless the condition holds, ends the run as a violation of the promise.
macro_rules! require {
    ($condition:expr, $promise:literal, $($what:tt)+) => {
        if !$condition {
            $crate::verdict::violated($promise, format_args!($($what)+))
        }
    };
}
pub(crate) use require;

/// Adds a line to the trace, if one has been asked for.
pub fn trace(time: u64, what: Arguments<'_>) {
    static WANTED: LazyLock<bool> = LazyLock::new(|| std::env::var_os(TRACE).is_some());
    if *WANTED {
        println!("{NOTE}{:10.3} ms  {what}", time as f64 / 1e6);
    }
}
