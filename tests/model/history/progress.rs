//! What must have happened by the time that every thread is asleep.

use super::requests::Request;
use super::{Collection, History, Id, Kind, Member, NOT_YET, has_passed};
use crate::scheduler;
use crate::steps::{Answer, Front, Wait};

impl History {
    /// The checks that hold whatever the threads are in the middle of.
    pub fn check_bounds(&self) {
        self.check_bodies();
        self.check_backlogs();
        self.check_inboxes();
    }

    /// The first thing that an endpoint could do, and sleeps through.
    pub fn overdue(&self) -> Option<String> {
        if scheduler::are_all_asleep() {
            self.check_confirmed();
        }
        let is_clear = self.is_clear();
        let mut requests = self.open_requests();
        let mut members = self.members.iter().enumerate();
        (requests
            .find_map(|(id, it)| Some(format!("#{id} {}", self.lag_of_request(id, it, is_clear)?))))
        .or_else(|| {
            members.find_map(|(who, it)| {
                Some(format!("e{who} {}", self.lag_of_member(who, it, is_clear)?))
            })
        })
    }

    /// Whether nothing on the bus could keep a request from being started.
    fn is_clear(&self) -> bool {
        let serves = |member: &Member| {
            let is_free =
                member.handlers == 0 && (member.doing.is_none() || member.serves_while_waiting);
            member.span.has_ended || member.is_present() && !member.frozen && is_free
        };
        let held = self.open_requests().filter(|(_, it)| it.start.is_some() && it.answer.is_none());
        self.members.iter().all(serves)
            && self.paused.is_empty()
            && !self.is_in_outage()
            && held.filter(|(_, it)| it.kind != Kind::OneWay).count() < self.limits.max_calls
    }

    fn lag_of_request(&self, id: Id, request: &Request, is_clear: bool) -> Option<&'static str> {
        let sender = &self.members[request.sender];
        if is_clear && request.start.is_none() {
            let must_start = match request.kind {
                Kind::OneWay if request.accepted.is_some() => !self.may_be_lost(request),
                // One that was refused is tried again only in the loop.
                Kind::OneWay if request.wait == Wait::Try => {
                    request.ended.is_none() && sender.is_attentive()
                }
                Kind::OneWay => sender.is_present(),
                _ => self.is_wanted(request) && self.is_watched(request.root),
            };
            if must_start {
                return Some("is neither started nor failed, although nothing is in its way");
            }
        }
        if request.kind == Kind::OneWay || request.root != id || !self.is_watched(id) {
            return None;
        }
        let last = self.last_hop(id);
        let runner = last.runner().map(|who| &self.members[who]);
        // What found no room in a ring is sent when the service's endpoint next runs.
        let is_sent = runner.is_some_and(Member::is_attentive);
        let is_final = last.answered.is_some() && !matches!(last.answer, Some(Answer::Forward(_)));
        if request.has_expired() {
            Some("outlasts its deadline")
        } else if runner.is_some_and(|runner| runner.span.has_ended) {
            Some("outlasts its service")
        } else if is_sent && is_final {
            Some("has been answered, and its caller sleeps")
        } else if is_sent
            && request.collection == Collection::Pieces
            && last.to_caller.received < last.to_caller.sent
        {
            Some("has a piece to be read, and its caller sleeps")
        } else {
            None
        }
    }

    /// Whether a call's caller would take its outcome at once.
    fn is_watched(&self, id: Id) -> bool {
        let request = &self.requests[id];
        let caller = &self.members[request.sender];
        let is_awaited = caller.doing.is_some_and(|doing| doing.awaits == Some(id))
            && caller.handlers == 0
            && caller.is_present()
            && !caller.frozen;
        let loop_collects =
            caller.front != Front::Run || request.collection == Collection::Callback;
        request.ended.is_none()
            && !self.last_hop(id).to_caller.end_was_seen
            && (is_awaited || caller.is_attentive() && loop_collects)
    }

    fn lag_of_member(&self, who: usize, member: &Member, is_clear: bool) -> Option<String> {
        let is_running = member.is_present() && !member.frozen && member.handlers == 0;
        if is_running
            && member.doing.is_some_and(|doing| has_passed(doing.until))
            && !self.is_in_outage()
        {
            return Some("outlasts its timeout".into());
        }
        let holds_work = |(_, it): (Id, &Request)| it.runner() == Some(who) && it.answer.is_none();
        // `run` begins to drain only when the handler that does its operations has returned.
        let is_draining = member.draining && (member.front != Front::Run || member.doing.is_none());
        if is_running && is_draining && is_clear && !self.open_requests().any(holds_work) {
            return Some("owes nothing, and is still draining".into());
        }
        if !member.is_attentive() {
            return None;
        }
        if member.asked_to_stop && !member.has_drained {
            return Some("sleeps through a request to stop".into());
        }
        let inboxes = self.inboxes.iter().filter(|it| it.who == who && it.span.closing == NOT_YET);
        let post = inboxes.flat_map(|inbox| &inbox.owed).next()?;
        Some(format!("sleeps, and has not received @{post}"))
    }

    /// Something that is still under way, and that time or a token will end.
    pub fn unfinished(&self) -> Option<String> {
        let mut members = self.members.iter().enumerate().filter(|(_, it)| !it.span.has_ended);
        if let Some((who, _)) =
            members.find(|(_, it)| !it.is_attentive() || it.handlers > 0 || it.draining)
        {
            return Some(format!("e{who} never comes back to its loop"));
        }
        if let Some(post) = self.posts.iter().position(|post| post.ended == NOT_YET) {
            return Some(format!("@{post} is never posted"));
        }
        let mut calls =
            self.open_requests().filter(|(id, it)| it.kind != Kind::OneWay && it.root == *id);
        calls.find(|(id, _)| self.is_watched(*id)).map(|(id, _)| format!("#{id} never ends"))
    }

    /// At the end, when every endpoint that is left has been audited.
    pub fn check_accounts(&self) {
        self.check_losses();
        for (id, request) in self.open_requests().filter(|(_, it)| it.kind != Kind::OneWay) {
            let is_waiting = self.requests[request.root].ended.is_none();
            let has_caller = self.members[request.sender].is_present();
            crate::verdict::require!(
                !(is_waiting && has_caller),
                "progress",
                "#{id} has no outcome"
            );
        }
    }
}
