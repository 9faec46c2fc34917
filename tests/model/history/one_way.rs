//! One-way requests run in order, wait in bounded numbers, and are not lost without a report.

use std::collections::BTreeMap;

use ringbus::{ErrorKind, Outcome, Result};

use super::requests::Request;
use super::{History, Id, Kind, NOT_YET, Stamp, Who};
use crate::scheduler;
use crate::steps::{Answer, Responder, Service};
use crate::verdict::{require, violated};

/// How many requests an endpoint may take ahead of running their handlers, or of seeing that their
/// forwards have no room.
const READ_AHEAD: usize = 64;

/// What an endpoint's flushes have said.
#[derive(Debug, Default)]
pub(super) struct Losses {
    reported: usize,
    /// How many of those were said to be certain.
    certain: usize,
    /// When the last flush began that accounted for everything.
    flushed: Stamp,
    /// By service and instance, when the newest request began that has been started.
    newest: BTreeMap<(Service, Who), Stamp>,
}

impl History {
    /// `since` is when the flush began.
    pub fn flushed(&mut self, who: Who, since: Stamp, result: &Result<()>) {
        self.note(Some(who), format_args!("has flushed: {result:?}"));
        let is_present = self.members[who].is_present();
        let losses = &mut self.members[who].losses;
        if let Err(error) = result {
            let count =
                error.message().split(' ').next().and_then(|word| word.parse::<usize>().ok());
            let Some(count) = count else {
                let has_cause = error.kind() == ErrorKind::TimedOut || !is_present;
                return require!(has_cause, "delivery", "a flush counts no loss: {error:?}");
            };
            losses.reported += count;
            losses.certain += if error.outcome() == Outcome::NotStarted { count } else { 0 };
        }
        losses.flushed = since;
        if losses.reported == 0 {
            for &id in &self.open {
                let request = &mut self.requests[id];
                request.is_confirmed |= (request.sender, request.kind) == (who, Kind::OneWay)
                    && request.accepted.is_some_and(|accepted| accepted < since);
            }
        }
    }

    pub(super) fn check_order(&mut self, id: Id) {
        let request = &self.requests[id];
        let (service, runner) = (request.order.service, request.runner().unwrap());
        let Request { sender, began, accepted, .. } = *request;
        // A request that has moved to another instance has lost its place, and one that was handed
        // over has not been sent yet.
        let keeps_order = request.kind == Kind::OneWay
            && !request.is_handed_over
            && self
                .offers_of(service)
                .all(|offer| offer.is_serial && offer.span.closing == NOT_YET)
            && scheduler::injected() == 0;
        if keeps_order {
            let newest = self.members[sender].losses.newest.entry((service, runner)).or_default();
            let is_overtaken = accepted.is_some_and(|accepted| accepted < *newest);
            require!(!is_overtaken, "order", "#{id} starts after a later one-way request");
            *newest = began.max(*newest);
        }
    }

    fn unstarted(&self) -> impl Iterator<Item = (Id, &Request)> {
        self.open_requests().filter(|(_, it)| it.kind == Kind::OneWay && it.start.is_none())
    }

    /// Whether it may have died with an instance that had taken it.
    fn may_have_been_taken(&self, request: &Request) -> bool {
        self.instance_left(request.order.service, request.began, true)
    }

    /// Whether it may have been left with no instance to go to, or come back to a sender that has gone.
    pub(super) fn may_be_stranded(&self, request: &Request) -> bool {
        let Request { began, order, sender, .. } = request;
        let has_come_back = self.offers_of(order.service).any(|it| it.span.may_have_ended(*began));
        !self.has_been_offered(order.service, *began)
            || !self.members[*sender].is_present() && (has_come_back || request.is_handed_over)
            || (has_come_back || request.is_handed_over) && self.may_not_fit(order.size)
    }

    pub(super) fn may_be_lost(&self, request: &Request) -> bool {
        request.has_expired() || self.may_have_been_taken(request) || self.may_be_stranded(request)
    }

    /// While no thread is between taking a request and starting it.
    pub(super) fn check_confirmed(&self) {
        for (id, request) in self.unstarted() {
            let is_excused = request.has_expired() || self.may_have_been_taken(request);
            require!(
                !request.is_confirmed || is_excused,
                "delivery",
                "a flush confirmed #{id} falsely"
            );
        }
    }

    /// What has been accepted for a service that does not keep up is bounded by the limits.
    pub(super) fn check_backlogs(&self) {
        // A sender that has had to close its link gets a new window with the next.
        if crate::scheduler::injected() > 0 {
            return;
        }
        let mut backlogs = BTreeMap::<(Who, Service), (usize, bool)>::new();
        for (_, request) in self.unstarted() {
            if request.accepted.is_some() && !self.may_be_lost(request) {
                let backlog = backlogs.entry((request.sender, request.order.service)).or_default();
                *backlog = (backlog.0 + 1, backlog.1 || request.is_handed_over);
            }
        }
        for ((who, service), (count, is_handed_over)) in backlogs {
            let window = self.limits.window;
            let ahead = |who: Who| if self.members[who].is_tokio() { READ_AHEAD } else { 1 };
            let mut limit: usize = self.offers_of(service).map(|it| window + ahead(it.who)).sum();
            if is_handed_over {
                // A token that is held can always be used.
                let held = self.requests.iter().filter(|it| {
                    it.order.by == Responder::Later && matches!(it.answer, Some(Answer::Forward(_)))
                });
                limit += window + READ_AHEAD + held.count();
            }
            require!(
                count <= limit,
                "bounds",
                "e{who} has {count} requests waiting for s{service}"
            );
        }
    }

    /// At the end, when every endpoint that is left has flushed.
    pub(super) fn check_losses(&self) {
        let mut lost = vec![Vec::new(); self.members.len()];
        let mut unstarted = vec![0; self.members.len()];
        for (id, request) in self.unstarted() {
            unstarted[request.sender] += 1;
            let Some(accepted) = request.accepted else { continue };
            if !self.may_be_lost(request) {
                violated("delivery", format!("#{id} never reaches a service that is there"));
            }
            let is_excused = request.has_expired() || self.may_have_been_taken(request);
            if !is_excused && accepted < self.members[request.sender].losses.flushed {
                lost[request.sender].push(id);
            }
        }
        for (who, member) in self.members.iter().enumerate() {
            let (Losses { reported, certain, .. }, lost) = (&member.losses, &lost[who]);
            require!(
                lost.len() <= *reported,
                "delivery",
                "e{who} lost {lost:?}, and heard of {reported}"
            );
            require!(
                *certain <= unstarted[who],
                "outcomes",
                "e{who} heard of losses that were none"
            );
        }
    }
}
