//! One service or event pattern that the bridge exports or imports: whether it works, and what it
//! has dropped.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use super::nats::Fate;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Export,
    Import,
    ExportEvents,
    ImportEvents,
}

impl Kind {
    /// The setting that lists routes of this kind.
    pub fn key(self) -> &'static str {
        match self {
            Self::Export => "export",
            Self::Import => "import",
            Self::ExportEvents => "export_events",
            Self::ImportEvents => "import_events",
        }
    }
}

#[derive(Default)]
struct State {
    problem: Option<String>,
    /// Why NATS refused the last message that was published.
    publish_refusal: Option<String>,
    refusals: u64,
    dropped: u64,
    last_drop: Option<String>,
    /// The drops since the last log line, and the cause of the first of them.
    unlogged: Option<(u64, String)>,
}

pub struct Route {
    pub kind: Kind,
    pub name: String,
    state: Mutex<State>,
}

impl Route {
    pub fn new(kind: Kind, name: &str) -> Arc<Self> {
        Arc::new(Self { kind, name: name.into(), state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Why nothing can cross, if that is so.
    pub fn problem(&self) -> Option<String> {
        let state = self.state();
        state.problem.clone().or_else(|| state.publish_refusal.clone())
    }

    pub fn set_problem(&self, problem: Option<&str>) {
        self.state().problem = problem.map(Into::into);
    }

    /// Notes what became of a message that it published.
    pub fn published(&self, fate: &Fate<'_>) {
        self.state().publish_refusal = match *fate {
            Fate::Accepted => None,
            Fate::Refused(why) | Fate::PerhapsRefused(why) => Some(why.into()),
            Fate::Unconfirmed(_) => return,
        };
    }

    /// Notes that NATS has refused or ended its subscription.
    pub fn refused(&self, why: &str) {
        self.set_problem(Some(why));
        self.state().refusals += 1;
    }

    pub fn refusals(&self) -> u64 {
        self.state().refusals
    }

    /// How many messages it has dropped, and why the last.
    pub fn dropped(&self) -> (u64, Option<String>) {
        let state = self.state();
        (state.dropped, state.last_drop.clone())
    }

    /// Counts messages that were lost with no caller to tell.
    pub fn count_dropped(&self, count: u64, why: &str) {
        let mut state = self.state();
        state.dropped = state.dropped.saturating_add(count);
        state.last_drop = Some(why.into());
        let (unlogged, _) = state.unlogged.get_or_insert_with(|| (0, why.into()));
        *unlogged = unlogged.saturating_add(count);
    }

    /// Logs the drops since the last call, in one line.
    pub fn log_dropped(&self) {
        let Some((count, why)) = self.state().unlogged.take() else { return };
        let name = &self.name;
        let what = match self.kind {
            Kind::Export => format!("one-way requests from NATS to {name:?}"),
            Kind::Import => format!("one-way requests to {name:?}"),
            Kind::ExportEvents => format!("events {name:?} for NATS"),
            Kind::ImportEvents => format!("events {name:?} from NATS"),
        };
        tracing::warn!("dropped {count} of the {what}: {why}");
    }

    /// Starts to account for an event or a one-way request.
    pub fn accept(self: &Arc<Self>) -> InTransit {
        InTransit(Some(self.clone()))
    }

    pub fn log_active(&self) {
        let name = &self.name;
        match self.kind {
            Kind::Export => tracing::info!("exporting {name:?}"),
            Kind::Import => tracing::info!("importing {name:?}"),
            Kind::ExportEvents => tracing::info!("exporting the events {name:?}"),
            Kind::ImportEvents => tracing::info!("importing the events {name:?}"),
        }
    }
}

/// A message for which the bridge is responsible. It counts as dropped unless it is passed on, so
/// no early return and no cancelled task can lose it uncounted.
pub struct InTransit(Option<Arc<Route>>);

impl InTransit {
    pub fn passed_on(mut self) {
        self.0 = None;
    }

    pub fn dropped(mut self, why: &str) {
        if let Some(route) = self.0.take() {
            route.count_dropped(1, why);
        }
    }

    pub fn settle<T>(self, result: &ringbus::Result<T>) {
        match result {
            Ok(_) => self.passed_on(),
            Err(error) => self.dropped(&printable(error.message())),
        }
    }
}

impl Drop for InTransit {
    fn drop(&mut self) {
        if let Some(route) = &self.0 {
            route.count_dropped(1, "the bridge stopped before they had crossed");
        }
    }
}

/// Shortens an error's message and escapes its control characters: it may be another host's.
fn printable(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars().take(1024) {
        if matches!(c, '"' | '\'' | '\\') { shown.push(c) } else { shown.extend(c.escape_debug()) }
    }
    shown
}
