//! Checks the numbered runs of events, notices and one-way requests for gaps that no promise allows.

use std::ops::{Range, RangeInclusive};

use foldhash::HashMap;

use crate::body::Id;
use crate::roles::{self, Role};

const UNCOUNTED: &str = "a loss went uncounted";

#[derive(Debug, Default)]
struct Sender {
    posted: u64,
    killed: bool,
    /// For each death of a supervisor, where in the run it was then.
    at_deaths: Vec<RangeInclusive<u64>>,
}

#[derive(Debug, Clone, Default)]
struct Receiver {
    /// The number that it should receive next from each sender.
    next_from: HashMap<u32, u64>,
    skipped: u64,
    dropped: u64,
    /// By sender, what has been skipped since the bus was last at rest, if counts can come late.
    recent: HashMap<u32, u64>,
}

impl Receiver {
    /// Fails if more than `allowed` of the skipped messages lack a count.
    fn settle(&mut self, allowed: u64) -> Result<(), &'static str> {
        let uncounted = self.skipped.saturating_sub(self.dropped);
        self.skipped -= uncounted;
        if uncounted > allowed { Err(UNCOUNTED) } else { Ok(()) }
    }
}

#[derive(Debug, Default)]
struct Senders {
    by_actor: HashMap<u32, Sender>,
    /// Only in a shortage does the supervisor hold links, or carry counts in the middle of a run.
    has_shortages: bool,
    /// Whether a supervisor has died since the bus was last at rest.
    lost_supervisor: bool,
}

impl Senders {
    /// Notes messages that never came. Only a lossy subscriber is ever told of drops.
    fn skip(
        &self,
        (actor, receiver): (u32, &mut Receiver),
        (sender, gap): (u32, Range<u64>),
        is_last: bool,
    ) -> Result<(), &'static str> {
        if gap.is_empty() || self.may_have_been_held(sender, &gap, is_last) {
            return Ok(());
        }
        receiver.skipped += gap.end - gap.start;
        if !(self.has_shortages && roles::role(actor) == Role::LossySubscriber) {
            return receiver.settle(0);
        }
        *receiver.recent.entry(sender).or_default() += gap.end - gap.start;
        Ok(())
    }

    /// A link ends with the supervisor that holds it, and has its sender's newest messages then.
    /// One-way requests are sent again, so those are lost only if their sender is killed first.
    fn may_have_been_held(&self, actor: u32, gap: &Range<u64>, is_last: bool) -> bool {
        let touches = |at: &RangeInclusive<u64>| gap.start <= *at.end() && gap.end >= *at.start();
        self.has_shortages
            && self.by_actor.get(&actor).is_some_and(|sender| {
                (roles::role(actor) != Role::OneWaySender || is_last && sender.killed)
                    && sender.at_deaths.iter().any(touches)
            })
    }

    /// The violations at a receiver that must have had the last that its senders sent, even if they
    /// were killed straight afterwards.
    fn at_rest(&self, actor: u32, receiver: &mut Receiver) -> Vec<String> {
        let (name, mut violations) = (roles::name(actor), Vec::new());
        for (sender, due) in std::mem::take(&mut receiver.next_from) {
            let (posted, killed) =
                self.by_actor.get(&sender).map_or((0, false), |it| (it.posted, it.killed));
            if let Err(what) = self.skip((actor, receiver), (sender, due..posted), true) {
                let sender = roles::name(sender);
                violations.push(format!("{what}: {due} to {posted} of {sender}, at {name}"));
            }
            receiver.next_from.extend((!killed).then_some((sender, posted)));
        }
        // A count that goes by way of the supervisor can die with that, or with its poster.
        let may_lack_count = |(sender, _): &(u32, u64)| {
            self.lost_supervisor || self.by_actor.get(sender).is_some_and(|it| it.killed)
        };
        let allowed = receiver.recent.drain().filter(may_lack_count).map(|(_, count)| count).sum();
        if let Err(what) = receiver.settle(allowed) {
            violations.push(format!("{what}: its count never came, at {name}"));
        }
        violations
    }
}

#[derive(Debug, Default)]
pub struct Runs {
    senders: Senders,
    receivers: HashMap<u32, Receiver>,
}

impl Runs {
    pub fn allow_for_shortages(&mut self) {
        self.senders.has_shortages = true;
    }

    pub fn posted(&mut self, actor: u32, number: u64) {
        self.senders.by_actor.entry(actor).or_default().posted = number + 1;
    }

    pub fn dropped(&mut self, actor: u32, total: u64) {
        self.receivers.entry(actor).or_default().dropped = total;
    }

    pub fn received(&mut self, actor: u32, id: Id) -> Result<(), &'static str> {
        let receiver = self.receivers.entry(actor).or_default();
        let due = receiver.next_from.insert(id.sender, id.number + 1).unwrap_or(id.number);
        if id.number < due {
            return Err("a message came twice or late");
        }
        self.senders.skip((actor, receiver), (id.sender, due..id.number), false)
    }

    pub fn killed(&mut self, actor: u32) {
        self.receivers.remove(&actor);
        self.senders.by_actor.entry(actor).or_default().killed = true;
    }

    /// How many messages each sender has recorded.
    pub fn progress(&self) -> HashMap<u32, u64> {
        self.senders.by_actor.iter().map(|(&actor, sender)| (actor, sender.posted)).collect()
    }

    /// A supervisor has died since the senders made this [progress](Self::progress).
    pub fn supervisor_died(&mut self, before: &HashMap<u32, u64>) {
        self.senders.lost_supervisor = true;
        for (actor, sender) in &mut self.senders.by_actor {
            // One more message may have been sent, and not recorded yet.
            sender.at_deaths.push(before.get(actor).map_or(0, |&at| at)..=sender.posted + 1);
        }
    }

    /// Whether messages or counts are missing that a shortage may only have delayed.
    pub fn awaits_any(&self) -> bool {
        let is_short = |(&actor, receiver): (&u32, &Receiver)| {
            !self.senders.at_rest(actor, &mut receiver.clone()).is_empty()
        };
        self.senders.has_shortages && self.receivers.iter().any(is_short)
    }

    /// The violations that show once the bus is at rest.
    pub fn at_rest(&mut self) -> Vec<String> {
        let receivers = self.receivers.iter_mut();
        let violations =
            receivers.flat_map(|(&actor, it)| self.senders.at_rest(actor, it)).collect();
        self.senders.lost_supervisor = false;
        self.senders.by_actor.values_mut().for_each(|sender| sender.at_deaths.clear());
        violations
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn actor(role: Role) -> u32 {
        (0..).find(|&actor| roles::role(actor) == role).unwrap()
    }

    /// Whether it passes that of 100 messages those in `gap` never come. `fault` happens after the 50th.
    fn passes(roles: [Role; 2], gap: Range<u64>, fault: impl Fn(&mut Runs, u32)) -> bool {
        let ([sender, receiver], mut runs) = (roles.map(actor), Runs::default());
        runs.allow_for_shortages();
        runs.posted(sender, 49);
        fault(&mut runs, sender);
        runs.posted(sender, 99);
        let mut arrivals = (0..100).filter(|number| !gap.contains(number));
        arrivals.all(|number| runs.received(receiver, Id { sender, number }).is_ok())
            && runs.at_rest().is_empty()
    }

    fn kill_supervisor(runs: &mut Runs, _: u32) {
        runs.supervisor_died(&runs.progress());
    }

    #[test]
    fn a_supervisor_takes_with_it_only_the_events_that_were_the_newest() {
        let roles = [Role::Publisher, Role::Subscriber];
        assert!(passes(roles, 40..55, kill_supervisor));
        assert!(!passes(roles, 40..55, |_, _| {}));
        assert!(!passes(roles, 40..45, kill_supervisor));
        assert!(!passes(roles, 60..65, kill_supervisor));
    }

    #[test]
    fn one_way_requests_are_lost_with_a_supervisor_only_if_their_sender_dies_too() {
        let roles = [Role::OneWaySender, Role::Subscriber];
        let kill_both = |runs: &mut Runs, sender| {
            kill_supervisor(runs, sender);
            runs.killed(sender);
        };
        assert!(passes(roles, 40..100, kill_both));
        assert!(!passes(roles, 40..55, kill_both));
        assert!(!passes(roles, 40..100, kill_supervisor));
    }

    #[test]
    fn a_count_may_come_late_and_is_lost_only_with_the_supervisor_or_the_poster() {
        let roles = [Role::Publisher, Role::LossySubscriber];
        assert!(passes(roles, 10..15, kill_supervisor));
        assert!(passes(roles, 10..15, Runs::killed));
        assert!(!passes(roles, 10..15, |_, _| {}));

        let ([sender, receiver], mut runs) = (roles.map(actor), Runs::default());
        runs.allow_for_shortages();
        runs.posted(sender, 3);
        [0, 3]
            .into_iter()
            .for_each(|number| runs.received(receiver, Id { sender, number }).unwrap());
        assert!(runs.awaits_any());
        runs.dropped(receiver, 2);
        assert!(!runs.awaits_any() && runs.at_rest().is_empty());
    }
}
