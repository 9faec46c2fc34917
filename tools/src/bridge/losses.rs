//! Counts the messages that were dropped with no caller to tell, and rate-limits their log.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ringbus::Error;

const PERIOD: Duration = Duration::from_secs(1);

pub struct Losses {
    what: String,
    /// The drops since the last log line, and the cause of the first of them.
    unreported: Mutex<Option<(u64, Error)>>,
}

impl Losses {
    pub fn of(what: String) -> Arc<Self> {
        Arc::new(Self { what, unreported: Mutex::default() })
    }

    pub fn add(self: &Arc<Self>, why: Error) {
        let mut unreported = self.unreported.lock().unwrap_or_else(PoisonError::into_inner);
        let (count, _) = unreported.get_or_insert_with(|| {
            let losses = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(PERIOD).await;
                losses.report();
            });
            (0, why)
        });
        *count += 1;
    }

    fn report(&self) {
        let unreported = self.unreported.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some((count, why)) = unreported {
            tracing::warn!("dropped {count} of the {}: {why}", self.what);
        }
    }
}

impl Drop for Losses {
    fn drop(&mut self) {
        self.report();
    }
}
