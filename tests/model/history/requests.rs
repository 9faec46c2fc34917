//! The life of a request: it is made, started at most once, and answered.

use ringbus::transaction::Context;
use ringbus::{Body, ErrorKind, Result};

use super::pieces::Flow;
use super::{History, Id, NOT_YET, Stamp, Who, Work, end_of, has_passed};
use crate::body::{Label, Part};
use crate::scheduler::{self, MILLISECOND};
use crate::steps::{Answer, Millis, Order, Service, Wait};
use crate::verdict::{require, violated};

/// How far a deadline may be behind the clock that an endpoint compares it with.
const CLOCK_LAG: u64 = 10 * MILLISECOND;
/// A caller that has waited this long for the supervisor uses its old route, and so misses a pause.
const OLD_ROUTE_AFTER: u64 = 100 * MILLISECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    OneWay,
    Call,
    Conversation,
}

/// How a call's outcome gets to its caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Collection {
    /// An operation or a task waits for it.
    Awaited,
    /// The endpoint's loop looks for it.
    Polled,
    Callback,
    Pieces,
}

/// One request to one service. A forward makes a new one.
#[derive(Debug)]
pub(super) struct Request {
    pub sender: Who,
    pub kind: Kind,
    pub order: Order,
    pub collection: Collection,
    /// The call's first request, and the one that this was forwarded as.
    pub root: Id,
    pub next: Option<Id>,
    /// Whether it is a one-way request that waits in its forwarder until there is room.
    pub is_handed_over: bool,
    pub began: Stamp,
    pub made_at: u64,
    /// A tick before it expires.
    pub deadline: Option<u64>,
    pub wait: Wait,
    pub gives_up_at: Option<u64>,
    /// When its sender was told that it had been sent.
    pub accepted: Option<Stamp>,
    /// Its sender has been told that it will never be started.
    pub is_void: bool,
    /// A flush has said that it was taken.
    pub is_confirmed: bool,
    pub start: Option<(Who, Stamp)>,
    pub answer: Option<Answer>,
    /// Whether the answer could be given, once that is known.
    pub answered: Option<bool>,
    pub answered_at: Stamp,
    /// When its sender learnt the outcome, or gave up.
    pub ended: Option<Stamp>,
    pub is_given_up: bool,
    pub to_caller: Flow,
    pub to_service: Flow,
    pub transaction: Option<Context>,
}

impl Request {
    pub fn runner(&self) -> Option<Who> {
        self.start.map(|(who, _)| who)
    }

    pub fn has_expired(&self) -> bool {
        has_passed(self.deadline)
    }
}

impl History {
    /// Records a request that is about to be made.
    pub fn request(&mut self, sender: Who, order: &Order, kind: Kind, wait: Wait) -> Id {
        let (id, Order { service, size, .. }) = (self.requests.len(), order);
        let what = format_args!("makes #{id}: {kind:?} to s{service}, {size:?}, {wait:?}");
        let began = self.note(Some(sender), what);
        self.requests.push(Request {
            sender,
            kind,
            order: order.clone(),
            collection: Collection::Awaited,
            root: id,
            next: None,
            is_handed_over: false,
            began,
            made_at: scheduler::now(),
            deadline: None,
            wait,
            gives_up_at: end_of(wait),
            accepted: None,
            is_void: false,
            is_confirmed: false,
            start: None,
            answer: None,
            answered: None,
            answered_at: NOT_YET,
            ended: None,
            is_given_up: false,
            to_caller: Flow::default(),
            to_service: Flow::default(),
            transaction: None,
        });
        self.open.insert(id);
        id
    }

    /// The request is being given a deadline.
    pub fn expires_in(&mut self, id: Id, time: Millis) {
        let (deadline, new) = (
            &mut self.requests[id].deadline,
            scheduler::now() + time * MILLISECOND - scheduler::TICK,
        );
        *deadline = Some(deadline.map_or(new, |earlier| earlier.min(new)));
    }

    /// The caller is about to cancel, which its service may hear of before the caller has the outcome.
    pub fn giving_up(&mut self, id: Id) {
        self.requests[id].is_given_up = true;
    }

    pub fn label(&self, id: Id) -> Label {
        Label { id, part: Part::Request, len: self.requests[id].order.size.len() }
    }

    pub fn collect_by(&mut self, id: Id, collection: Collection) {
        self.requests[id].collection = collection;
    }

    /// The last request that a call has been forwarded as.
    pub(super) fn last_hop(&self, id: Id) -> &Request {
        self.hops(id).last().unwrap()
    }

    pub(super) fn hops(&self, id: Id) -> impl Iterator<Item = &Request> {
        let ids = std::iter::successors(Some(id), |&id| self.requests[id].next);
        ids.map(|id| &self.requests[id])
    }

    pub(super) fn open_requests(&self) -> impl Iterator<Item = (Id, &Request)> {
        self.open.iter().map(|&id| (id, &self.requests[id]))
    }

    /// Stops looking at a request once nothing more can happen to it.
    pub(super) fn close_if_done(&mut self, id: Id) {
        let request = &self.requests[id];
        let is_over = request.kind == Kind::OneWay || self.requests[request.root].ended.is_some();
        if is_over && (request.answered.is_some() || request.is_void) {
            self.open.remove(&id);
        }
    }

    /// A handler has been entered. Returns its request, and what it is to do.
    pub fn started(&mut self, who: Who, service: Service, body: &Body, kind: Kind) -> (Id, Order) {
        let id = match self.take_body(body)[..] {
            [Label { id, part: Part::Post, .. }] => self.carrier(id, service),
            [label] if label == self.label(label.id) => label.id,
            ref labels => violated("bodies", format!("e{who} gets {labels:?} as a request")),
        };
        let stamp = self.note(Some(who), format_args!("starts #{id}"));
        self.started += 1;
        let request = &self.requests[id];
        let Request { sender, began, .. } = *request;
        require!(request.start.is_none(), "outcomes", "#{id} runs twice");
        require!(!request.is_void, "outcomes", "#{id} runs, although it was called not started");
        let is_right = (request.order.service, request.kind) == (service, kind);
        require!(is_right, "routing", "#{id} arrives as {kind:?} to s{service}");
        let is_offered =
            self.offers_of(service).any(|it| it.who == who && it.span.may_have_held(began, stamp));
        require!(is_offered || self.had_outage(0), "routing", "#{id} reaches a withdrawn service");
        let overslept = request.deadline.is_some_and(|at| scheduler::woke_at() > at + CLOCK_LAG);
        require!(!overslept, "outcomes", "#{id} is started after its deadline");
        if let Some(&since) = self.paused.get(&service) {
            let is_prompt = scheduler::now() < request.made_at + OLD_ROUTE_AFTER;
            let holds = since < began && is_prompt && !self.had_outage(since);
            require!(!holds, "routing", "#{id} is started while s{service} is paused");
        }
        self.requests[id].start = Some((who, stamp));
        self.members[who].obtained += u64::from(sender != who);
        self.members[who].has_own_link |= sender == who;
        self.check_order(id);
        self.enter(who, Work::Requests(sender));
        (id, self.requests[id].order.clone())
    }

    /// A request is about to be answered. Returns the label of the body that goes with that.
    pub fn answering(&mut self, id: Id, answer: &Answer, by_token: bool) -> Label {
        let Request { sender, kind, root, deadline, .. } = self.requests[id];
        let runner = self.requests[id].runner().unwrap();
        self.note(Some(runner), format_args!("answers #{id} with {}", summary(answer)));
        self.requests[id].answer = Some(answer.clone());
        let order = match answer {
            Answer::Forward(order) => order,
            Answer::Reply(size) | Answer::Fail(size) => {
                return Label { id, part: Part::Answer, len: size.len() };
            }
            _ => return self.label(id),
        };
        let sender = if kind == Kind::OneWay { runner } else { sender };
        let next = self.request(sender, order, kind, Wait::Forever);
        let request = &mut self.requests[next];
        request.deadline = deadline;
        match kind {
            Kind::OneWay => request.is_handed_over = by_token,
            _ => request.root = root,
        }
        self.requests[id].next = Some(next);
        self.label(next)
    }

    pub fn answered(&mut self, id: Id, result: &Result<()>) {
        let request = &self.requests[id];
        let (runner, next, kind) = (request.runner(), request.next, request.kind);
        self.requests[id].answered_at =
            self.note(runner, format_args!("has answered #{id}: {result:?}"));
        self.requests[id].answered = Some(result.is_ok());
        match (next, result) {
            (Some(next), _) if kind == Kind::OneWay && !self.requests[next].is_handed_over => {
                self.submitted(next, result.as_ref().copied());
            }
            (Some(next), Ok(())) => self.requests[next].accepted = Some(self.stamp),
            (_, Ok(())) => {}
            (_, Err(error)) => {
                let request = &self.requests[id];
                let is_misplaced = next.is_some()
                    && error.kind() == ErrorKind::Invalid
                    && (kind == Kind::Conversation || request.to_caller.sent > 0);
                if !is_misplaced {
                    self.check_service_error(id, error);
                }
                next.into_iter().for_each(|next| self.void(next));
                self.requests[id].next = None;
            }
        }
        self.close_if_done(id);
    }

    /// Records that a request must never run.
    pub(super) fn void(&mut self, id: Id) {
        let request = &mut self.requests[id];
        require!(request.start.is_none(), "outcomes", "#{id} has run, and is called not started");
        request.is_void = true;
        self.open.remove(&id);
    }

    /// The calls that `who` has started and not answered, and that someone still waits for.
    pub(super) fn owed_by(&self, who: Who) -> impl Iterator<Item = Id> {
        let owed = self.open_requests().filter(move |(_, request)| {
            request.runner() == Some(who)
                && request.answer.is_none()
                && request.kind != Kind::OneWay
                && self.is_wanted(request)
        });
        owed.map(|(id, _)| id)
    }

    pub(super) fn is_wanted(&self, request: &Request) -> bool {
        self.requests[request.root].ended.is_none()
            && !self.requests[request.root].is_given_up
            && !request.has_expired()
            && self.members[request.sender].is_present()
    }

    pub(super) fn check_nothing_is_owed(&self, who: Who) {
        if let Some(id) = self.owed_by(who).next().filter(|_| scheduler::injected() == 0) {
            violated("outcomes", format!("e{who} has drained, although #{id} is unanswered"));
        }
    }
}

fn summary(answer: &Answer) -> String {
    match answer {
        Answer::Forward(order) => format!("a forward to s{}", order.service),
        answer => format!("{answer:?}"),
    }
}
