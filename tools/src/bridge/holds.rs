//! Pauses that other bridges have asked for while they end a subscription.
//!
//! In a cluster, a server goes on routing messages to another until it learns that the subscription
//! there has ended, and the other drops them without a word. So a bridge first asks all others to
//! hold their messages to the subject, then unsubscribes, and then releases them. The release takes
//! the same route as the end of the subscription, and arrives after it.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::subject;

/// Under `_INBOX`, which every bridge has to be allowed anyway.
pub const SUBJECT: &str = "_INBOX.ringbus.hold";
/// A hold ends after this long, in case the bridge that asked for it has died.
pub const MAX_HOLD: Duration = Duration::from_secs(5);
const MAX_HOLDS: usize = 4096;
const MAX_REQUEST: usize = 2048;

/// The body that asks for a hold on `pattern`, for the session with this id.
pub fn hold(session: &str, pattern: &[u8]) -> Vec<u8> {
    [b"hold ", session.as_bytes(), b" ", pattern].concat()
}

/// The body that ends that hold.
pub fn release(session: &str, pattern: &[u8]) -> Vec<u8> {
    [b"release ", session.as_bytes(), b" ", pattern].concat()
}

struct Hold {
    session: String,
    pattern: String,
    until: Instant,
}

#[derive(Default)]
pub struct Holds(watch::Sender<Vec<Hold>>);

impl Holds {
    /// Acts on a message to [`SUBJECT`]. One that makes no sense is ignored.
    pub fn receive(&self, body: &[u8]) {
        let text = str::from_utf8(body).ok().filter(|text| text.len() <= MAX_REQUEST);
        let words: Vec<_> = text.unwrap_or_default().split(' ').collect();
        let [verb @ ("hold" | "release"), session, pattern] = words[..] else { return };
        let now = Instant::now();
        self.0.send_modify(|holds| {
            holds.retain(|it| it.until > now && (it.session != session || it.pattern != pattern));
            if verb == "hold" && holds.len() < MAX_HOLDS {
                let (session, pattern) = (session.into(), pattern.into());
                holds.push(Hold { session, pattern, until: now + MAX_HOLD });
            }
        });
    }

    /// When the holds on `subject` expire, if there are any.
    pub fn on(&self, subject: &[u8]) -> Option<Instant> {
        let holds = self.0.borrow();
        let matching = holds.iter().filter(|it| subject::matches(it.pattern.as_bytes(), subject));
        matching.map(|it| it.until).max().filter(|&until| until > Instant::now())
    }

    pub async fn released(&self, subject: &[u8]) {
        let mut changes = self.0.subscribe();
        while let Some(until) = self.on(subject) {
            _ = timeout_at(until, changes.changed()).await;
        }
    }
}
