//! Passes the library's warnings to the logger `ringbus`.
//!
//! The library logs in the middle of its work, where Python code must not run. So the records wait
//! here until an operation ends or pauses.

use std::fmt::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata};

use crate::interpreter::{imported, is_exiting};

const MAX_WAITING: usize = 1024;

/// Each with its level, as `logging` numbers them.
static WAITING: Mutex<Vec<(u8, String)>> = Mutex::new(Vec::new());
/// Only a hint to take the lock, so every access is relaxed.
static ANY: AtomicBool = AtomicBool::new(false);

struct Collector;

impl tracing::Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::INFO
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            _ = match field.name() {
                "message" => write!(text, "{value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        let level = match *event.metadata().level() {
            Level::ERROR => 40,
            Level::WARN => 30,
            _ => 20,
        };
        let mut waiting = WAITING.lock().unwrap_or_else(PoisonError::into_inner);
        if waiting.len() < MAX_WAITING {
            waiting.push((level, text));
            ANY.store(true, Relaxed);
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

pub fn install() {
    // This fails only if the module is loaded twice. No other code shares its copy of `tracing`.
    _ = tracing::subscriber::set_global_default(Collector);
}

/// Logs the records that are waiting, unless `logging` has been shut down for the exit.
#[inline]
pub fn flush(py: Python<'_>) -> PyResult<()> {
    if ANY.load(Relaxed) && !is_exiting() { log_waiting(py) } else { Ok(()) }
}

#[cold]
fn log_waiting(py: Python<'_>) -> PyResult<()> {
    let records = {
        let Ok(mut waiting) = WAITING.try_lock() else { return Ok(()) };
        ANY.store(false, Relaxed);
        std::mem::take(&mut *waiting)
    };
    imported!(py, "ringbus._handlers", "log_records")?.call1((records,)).map(drop)
}
