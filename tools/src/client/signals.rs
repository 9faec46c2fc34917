//! The signals that ask a command to finish what it has, and leave.

use std::thread;

use ringbus::{Result, Stopper};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Drains on the first SIGINT or SIGTERM, and leaves at once on the second.
pub fn stop_on_signal(mut signals: Signals, stopper: Stopper) {
    thread::spawn(move || {
        let mut signals = signals.forever();
        signals.next();
        stopper.stop();
        signals.next().map(signal_hook::low_level::emulate_default_handler)
    });
}

pub fn stop_signals() -> Result<Signals> {
    Ok(Signals::new([SIGINT, SIGTERM])?)
}
