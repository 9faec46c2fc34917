//! Each outcome is true, and each error has a cause.

use ringbus::{Error, ErrorKind, Outcome, Reply, Result};

use super::requests::Request;
use super::{Collection, History, Id, Kind, Stamp, Who, has_passed};
use crate::body::{INLINE, LONGEST, Label, Part};
use crate::scheduler;
use crate::steps::{Answer, Prelude, Service, Size, Wait};
use crate::verdict::{require, violated};

impl History {
    /// The operation that makes a request has returned, and its outcome is still to come.
    pub fn submitted(&mut self, id: Id, result: Result<(), &Error>) {
        let sender = self.requests[id].sender;
        let stamp = self.note(Some(sender), format_args!("has sent #{id}: {result:?}"));
        let Err(error) = result else {
            self.requests[id].accepted = Some(stamp);
            let within_limit = self.open_calls(sender).filter(|it| it.accepted.is_some()).count();
            let max_calls = self.limits.max_calls;
            // A call whose callback is about to run has been collected, and has yet to say so.
            require!(within_limit <= max_calls + 1, "bounds", "e{sender} has passed max_calls");
            return;
        };
        self.check_caller_error(id, error);
        let is_safe = error.outcome() == Outcome::NotStarted;
        require!(is_safe, "outcomes", "#{id} was not sent, and yet has the outcome of {error:?}");
        self.requests[id].ended = Some(stamp);
        self.void(id);
    }

    fn open_calls(&self, who: Who) -> impl Iterator<Item = &Request> {
        let calls = self.open_requests().filter(move |(id, request)| {
            (request.sender, request.root, request.ended) == (who, *id, None)
                && request.kind != Kind::OneWay
        });
        calls.map(|(_, request)| request)
    }

    /// A call has given its caller its outcome.
    pub fn concluded(&mut self, id: Id, result: Result<&Reply, &Error>) {
        let sender = self.requests[id].sender;
        self.note(Some(sender), format_args!("collects #{id}: {:?}", result.map(drop)));
        self.members[sender].obtained += 1;
        match (result, result.map_err(Error::reply)) {
            (_, Ok(reply)) => self.check_reply(id, reply, false),
            (_, Err(Some(failure))) => self.check_reply(id, failure, true),
            (result, Err(None)) => self.check_caller_error(id, result.unwrap_err()),
        }
        self.check_rollback_only(id, result.err().map(Error::outcome));
        self.end(id, result.err().map(Error::outcome));
    }

    /// A call has been given up, or the operation that makes a request has been dropped.
    pub fn cancelled(&mut self, id: Id, outcome: Option<Outcome>) {
        self.note(Some(self.requests[id].sender), format_args!("gives up #{id}: {outcome:?}"));
        self.end(id, outcome);
    }

    pub fn has_ended(&self, id: Id) -> bool {
        self.requests[id].ended.is_some()
    }

    fn end(&mut self, id: Id, outcome: Option<Outcome>) {
        let earlier = self.requests[id].ended.replace(self.stamp);
        require!(earlier.is_none(), "outcomes", "#{id} ends twice");
        let last = self.last_hop(id);
        let is_vouched_for =
            matches!(self.requests[id].answer, Some(Answer::Reject(Outcome::NotStarted)))
                && self.requests[id].to_caller.sent == 0;
        match outcome {
            Some(Outcome::NotStarted) if !is_vouched_for => self.void(id),
            Some(Outcome::Answered) => {
                let has_answer = matches!(last.answer, Some(Answer::Reply(_) | Answer::Fail(_)));
                require!(has_answer, "outcomes", "#{id} is called answered, and was not");
            }
            _ => {}
        }
        let mut hop = Some(id);
        while let Some(id) = hop {
            self.close_if_done(id);
            hop = self.requests[id].next;
        }
    }

    fn check_reply(&mut self, id: Id, reply: &Reply, is_failure: bool) {
        let mut labels = self.take_body(reply.body());
        let (last, label) = (self.last_hop(id), labels.pop());
        let size = match (&last.answer, is_failure) {
            (Some(Answer::Reply(size)), false) | (Some(Answer::Fail(size)), true) => size,
            (answer, _) => violated("outcomes", format!("#{id} gets a reply after {answer:?}")),
        };
        let is_own = |label: Label| {
            (label.part, label.len) == (Part::Answer, size.len())
                && std::ptr::eq(&self.requests[label.id], last)
        };
        require!(label.is_some_and(is_own), "outcomes", "#{id} gets {label:?} as its reply");
        let is_whole = self.requests[id].collection != Collection::Pieces;
        if is_whole && !is_failure {
            let sent = (0..last.to_caller.sent).map(Part::ToCaller);
            let are_all = labels.iter().map(|label| label.part).eq(sent);
            require!(are_all, "delivery", "the streamed reply to #{id} is made of {labels:?}");
        }
    }

    fn check_caller_error(&self, id: Id, error: &Error) {
        require!(self.explains(id, error), "outcomes", "#{id} fails for no reason: {error:?}");
    }

    /// Whether something has happened that could give the sender of a request this error.
    pub(super) fn explains(&self, id: Id, error: &Error) -> bool {
        let (first, last) = (&self.requests[id], self.last_hop(id));
        let is_unsent = first.accepted.is_none() && first.start.is_none();
        let runner_has_left = last.runner().is_some_and(|who| !self.members[who].is_present());
        let is_injected = scheduler::injected() > 0;
        match error.kind() {
            ErrorKind::Denied => matches!(last.answer, Some(Answer::Reject(_))),
            ErrorKind::Aborted => {
                matches!(last.answer, Some(Answer::Panic | Answer::Error | Answer::Nothing))
                    || last.answered == Some(false)
                    || runner_has_left
                    || self.has_lost_an_instance(id, true)
            }
            ErrorKind::TimedOut => {
                first.has_expired()
                    || is_unsent && has_passed(first.gives_up_at)
                    || is_unsent && self.had_outage(first.began)
                    || is_unsent
                        && first.wait == Wait::Try
                        && self.was_held_up(first.sender, first.began)
            }
            ErrorKind::Full => is_unsent && first.wait == Wait::Try,
            ErrorKind::NoService => !self.has_been_offered(last.order.service, last.began),
            ErrorKind::NoSupervisor => self.had_outage(first.began),
            ErrorKind::PeerDied => self.has_lost_an_instance(id, false) || is_injected,
            ErrorKind::Limit => {
                self.hops(id).any(|hop| self.may_lack_memory(hop))
                    || last.start.is_none() && self.held_since(last) >= self.limits.max_calls
                    || is_unsent && self.open_calls(first.sender).count() > self.limits.max_calls
            }
            ErrorKind::Invalid => {
                let is_misplaced = matches!(last.answer, Some(Answer::Forward(_)));
                let caller = &self.members[first.sender];
                // It would wait for a handler of its own that cannot run meanwhile.
                let needs_itself = (caller.handlers > 0 || !caller.serves_while_waiting)
                    && !caller.is_tokio()
                    && self.offers_of(last.order.service).any(|offer| offer.who == first.sender);
                is_misplaced || needs_itself || !caller.is_present()
            }
            ErrorKind::System => is_injected,
            _ => false,
        }
    }

    /// How many of its caller's calls, cancelled or not, instances may have held since it was made.
    fn held_since(&self, call: &Request) -> usize {
        let is_held = |it: &&Request| {
            it.sender == call.sender && it.start.is_some() && it.answered_at > call.began
        };
        self.requests
            .iter()
            .filter(|it| it.kind != Kind::OneWay && call.kind != Kind::OneWay)
            .filter(is_held)
            .count()
    }

    /// Whether an endpoint that could have held the call has left since it began.
    fn has_lost_an_instance(&self, id: Id, tokio_only: bool) -> bool {
        let since = self.requests[id].began;
        self.hops(id).any(|hop| self.instance_left(hop.order.service, since, tokio_only))
    }

    pub(super) fn instance_left(&self, service: Service, since: Stamp, tokio_only: bool) -> bool {
        let mut members = self.offers_of(service).map(|offer| &self.members[offer.who]);
        members.any(|it| it.span.may_have_ended(since) && (it.is_tokio() || !tokio_only))
    }

    /// Whether a body of this size can pass `max_message` or `link_memory`.
    pub(super) fn may_not_fit(&self, size: Size) -> bool {
        self.limits.max_message < LONGEST && (size.len() > INLINE - 64 || size.loan().is_some())
    }

    fn may_lack_memory(&self, request: &Request) -> bool {
        let answer = match &request.answer {
            Some(Answer::Reply(size) | Answer::Fail(size)) => Some(*size),
            Some(Answer::Forward(order)) => Some(order.size),
            _ => None,
        };
        let piece = match request.order.first {
            Prelude::Pieces(_, size) => Some(size),
            _ => None,
        };
        let mut sizes = [Some(request.order.size), answer, piece].into_iter().flatten();
        let whole = request.to_caller.bytes + answer.map_or(0, Size::len);
        sizes.any(|size| self.may_not_fit(size)) || whole > self.limits.max_message
    }

    /// Checks an error that a service gets from answering, sending or asking.
    pub fn check_service_error(&self, id: Id, error: &Error) {
        let request = &self.requests[id];
        let (root, runner) = (&self.requests[request.root], request.runner().unwrap());
        let is_call = request.kind != Kind::OneWay;
        let caller_has_left = is_call && !self.members[root.sender].is_present();
        // A caller that collects a stream whole gives up by itself once that is too long.
        let is_given_up = root.ended.is_some()
            || root.is_given_up
            || request.to_caller.bytes > self.limits.max_message;
        let has_cause = match error.kind() {
            _ if !self.members[runner].is_present() => true,
            ErrorKind::Cancelled => is_call && is_given_up || caller_has_left,
            ErrorKind::TimedOut => request.has_expired(),
            ErrorKind::PeerDied => caller_has_left || scheduler::injected() > 0,
            ErrorKind::Limit => self.may_lack_memory(request),
            ErrorKind::System => scheduler::injected() > 0,
            _ => false,
        };
        require!(has_cause, "outcomes", "the service of #{id} fails for no reason: {error:?}");
    }
}
