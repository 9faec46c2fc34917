//! Finds endpoints that wait for each other, so that the log can name them.

use std::collections::{BTreeSet, HashMap, VecDeque};

use crate::identity::ClientId;
use crate::status::{Backlog, Wait};

/// Bounds the search, since an endpoint can claim any wait.
const MAX_STARTS: usize = 64;

/// Describes a cycle of waits, if there is one.
pub(super) fn find(waits: &[Wait]) -> Option<String> {
    let waiters: BTreeSet<_> = waits.iter().map(|wait| wait.waiter).collect();
    let laggards: BTreeSet<_> = waits.iter().map(|wait| wait.laggard).collect();
    let both = waiters.intersection(&laggards);
    both.take(MAX_STARTS).find_map(|&start| through(waits, start))
}

/// The shortest cycle that leads from `start` back to it.
fn through(waits: &[Wait], start: ClientId) -> Option<String> {
    let mut by_waiter = HashMap::<ClientId, Vec<&Wait>>::new();
    waits.iter().for_each(|wait| by_waiter.entry(wait.waiter).or_default().push(wait));
    // The wait by which each endpoint was first reached.
    let (mut reached, mut queue) = (HashMap::new(), VecDeque::from([start]));
    while let Some(waiter) = queue.pop_front() {
        for wait in by_waiter.remove(&waiter).unwrap_or_default() {
            reached.entry(wait.laggard).or_insert(wait);
            queue.push_back(wait.laggard);
        }
    }
    let earlier =
        |wait: &&Wait| reached.get(&wait.waiter).copied().filter(|_| wait.waiter != start);
    let mut cycle: Vec<_> =
        std::iter::successors(Some(*reached.get(&start)?), earlier).map(step).collect();
    cycle.reverse();
    Some(cycle.join("; "))
}

fn step(Wait { waiter, laggard, backlog }: &Wait) -> String {
    let what = match backlog {
        Backlog::Requests(service) => format!("requests to {service:?}"),
        Backlog::Events(pattern) => format!("events of {pattern:?}"),
        Backlog::Replies => "replies".into(),
        Backlog::Notices => "notices".into(),
    };
    format!("{waiter} waits for {laggard} to take {what}")
}
