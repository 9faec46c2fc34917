//! Starts the requests of a link, one after another, and ends their handlers' part in them.
//!
//! A front opens a batch on a link that a poll has named. It then starts a request, runs the handler
//! and finishes it, for as long as the engine says that the batch continues.

use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::Head;

use super::responder::Responder;
use super::services::{self, Service};
use super::{Running, errors};
use crate::crash::{self, Point};
use crate::engine::{Calls, Duties, Engine, Polled, has_passed};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::hint::rarely;
use crate::link::{Link, LinkId, Stage};
use crate::message::outgoing::too_large;
use crate::policy::{Action, BusPolicy};
use crate::received::Body;
use crate::routing::Router;
use crate::trace::Ending;
use crate::wire::{kind, payload};

/// A request whose handler is to run now.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Job {
    pub service: u32,
    /// The kind of its frame.
    pub kind: u8,
    /// Whether it must be [deferred](Engine::defer_at_start) before its handler runs.
    pub must_defer: bool,
}

#[derive(PartialEq, Eq)]
enum Verdict {
    Start,
    /// It stays in its lane, where it holds its sender back.
    Wait,
    SendBack,
}

/// What is to become of the request at the front of `link`, for a service that exists.
/// `awaits_self` says whether the service's forwards wait for room in this very link.
#[inline(always)]
fn judge(
    link: &mut Link,
    kind: u8,
    service: &Service,
    policy: &BusPolicy,
    awaits_self: impl FnOnce(&Link) -> bool,
) -> Verdict {
    // The sender of a one-way request may have gone, so it runs even after a withdrawal.
    if kind != kind::SEND && !(service.is_offered() && link.stage == Stage::Open) {
        return Verdict::SendBack;
    }
    let can_start = service.has_capacity()
        && (kind == kind::SEND || link.acceptor().can_reply())
        && (service.info.forwards.bytes() < policy.limits().window_bytes || awaits_self(link));
    if can_start { Verdict::Start } else { Verdict::Wait }
}

/// Whether a request is one-way, and so many callbacks are due that it
/// [may have to wait](services::Services::holds_back).
#[inline(always)]
fn callbacks_pile_up(kind: u8, calls: &Calls, policy: &BusPolicy) -> bool {
    kind == kind::SEND && calls.callbacks_due() > policy.limits().max_calls / 4
}

impl Engine {
    /// Looks at a link's next request, and sends it back if it will never start here.
    #[inline(always)]
    pub(in crate::engine) fn poll_requests(&mut self, id: LinkId, serving: bool) -> Polled {
        let Router { links, control, routes, .. } = &mut self.router;
        let link = &mut links[id];
        if !link.has_request() {
            return Polled::Idle;
        }
        // Without a frame, the lane has led to another ring and no further, or is corrupt.
        let Some(frame) = link.acceptor().front() else { return Polled::Progress };
        let verdict = self.services.get(frame.head.arg).map_or(Verdict::SendBack, |service| {
            let awaits_self = |link: &Link| {
                self.resender.waits_for(routes, &service.info.forwards, link, control)
            };
            judge(link, frame.head.kind, service, &control.policy, awaits_self)
        });
        match verdict {
            _ if !matches!(frame.head.kind, kind::CALL..=kind::CONVERSE) => {
                link.fail(Corrupt("a request is of an unknown kind").into());
            }
            Verdict::Start if serving => {
                let is_held = callbacks_pile_up(frame.head.kind, &self.calls, &control.policy)
                    && self.services.holds_back(frame.head.arg, link);
                return if is_held { Polled::Idle } else { Polled::Requests(id) };
            }
            Verdict::Start | Verdict::Wait => return Polled::Idle,
            Verdict::SendBack => link.acceptor().send_back(frame),
        }
        self.revision += 1;
        Polled::Progress
    }

    /// Returns the depth by which the engine knows the batch's running call.
    #[inline(always)]
    pub fn open_batch(&mut self, link: LinkId) -> usize {
        // This keeps the link, even if its peer goes.
        self.router.links[link].calls += 1;
        self.running.push(Running {
            link,
            service: 0,
            responder: Responder::NONE,
            is_watched: false,
        });
        self.running.len() - 1
    }

    #[inline(always)]
    pub fn close_batch(&mut self) {
        if let Some(running) = self.running.pop() {
            self.router.links.activate(running.link).calls -= 1;
        }
    }

    /// Takes the batch's next request into an empty body, if it can start. Every handler is started
    /// by this. Follow with [`finish`](Self::finish).
    #[inline(always)]
    pub fn start(&mut self, body: &mut Body) -> Option<Job> {
        let (handlers, running) = (self.running.len() as u64, self.running.last_mut()?);
        let Router { links, control, routes, .. } = &mut self.router;
        let (link, load) = links.with_load(running.link);
        let frame = link.acceptor().front()?;
        // What was sent before the request, such as a cancellation, must be read first. The poll has
        // seen to that for a batch's first request.
        if running.responder.kind != Responder::NONE.kind && link.has_message() {
            return None;
        }
        let Head { kind: kind @ kind::CALL..=kind::CONVERSE, id: call, arg: id, .. } = frame.head
        else {
            return None;
        };
        if callbacks_pile_up(kind, &self.calls, &control.policy)
            && self.services.holds_back(id, link)
        {
            return None;
        }
        let service = self.services.get_mut(id)?;
        let awaits_self =
            |link: &Link| self.resender.waits_for(routes, &service.info.forwards, link, control);
        if judge(link, kind, service, &control.policy, awaits_self) != Verdict::Start {
            return None;
        }
        // Before the claim, so that no caller sees its request taken and the instance still idle.
        load.set(handlers);
        let is_routine = link.acceptor().take(&frame, body).map(|()| {
            !payload::has_trailer(frame.head.flags)
                && frame.len <= service.max_request
                && *link.acceptor().grant(services::index(id)) == service.grant
                && link.deferred_calls() < control.policy.limits().max_calls
        });
        let mut must_defer = kind == kind::CONVERSE;
        if !is_routine.is_some_and(|it| {
            it || {
                must_defer |= body.has_headers() && body.is_in_transaction();
                admit(link, service, &control.policy, kind, call, body)
            }
        }) {
            load.set(handlers - 1);
            self.revision += 1;
            return None;
        }
        running.responder = Responder::new(call, kind, service.start(body));
        (running.service, running.is_watched) = (id, service.enforced_time_limit().is_some());
        Some(Job { service: id, kind, must_defer: must_defer || running.is_watched })
    }

    /// The handler has returned, with this error if any. One that `goes_on` as a task still counts
    /// against its service's concurrency, until it is [released](Self::release).
    #[inline(always)]
    pub fn finish(&mut self, error: Option<Error>, goes_on: bool) {
        crash::reached(Point::Served);
        let handlers = self.running.len() as u64;
        let Some(Running { link, service, responder, is_watched }) = self.running.last_mut() else {
            return;
        };
        let ((link, load), service) =
            (self.router.links.with_load(*link), self.services.known(*service));
        load.set(handlers - 1);
        match error {
            _ if !responder.is_open() => {}
            None if responder.is_one_way() => responder.end(Ending::Done),
            error => rarely(|| {
                let error = error.unwrap_or_else(errors::dropped);
                link.send(|sender| responder.abort(Some(sender), &error, Outcome::Unknown));
            }),
        }
        // The reader backs off from a lane that has had many frames. A lone caller's must not count.
        if link.request_served(responder.kind, responder.reply_len) {
            self.waiting.pace.found();
        }
        service.info.meter.set_running(false);
        responder.account(&service.info.meter, &link.peer);
        if !goes_on {
            self.revision += u64::from(service.release());
        }
        if *is_watched {
            self.watchdog.unwatch();
        }
    }

    /// Whether the batch should go on, after `served` requests. If it `lingers`, and its link is the
    /// only active one, this waits a few microseconds for the next request.
    #[inline(always)]
    pub fn batch_continues(&mut self, served: usize, duties: Duties, lingers: bool) -> bool {
        self.tick();
        let Some(running) = self.running.last() else { return false };
        let link = &self.router.links[running.link];
        // If a message has come too, the request is not started.
        self.may_keep_serving(served, duties)
            && (link.has_request()
                || lingers
                    && !link.has_message()
                    && self.router.links.active() == [running.link]
                    && self.watch_links().is_some())
    }
}

/// Whether a request that has been taken may run. If not, its caller has been told why.
#[inline(never)]
fn admit(
    link: &mut Link,
    service: &Service,
    policy: &BusPolicy,
    kind: u8,
    call: u32,
    body: &Body,
) -> bool {
    let Err(error) = check(link, service, policy, kind, body) else { return true };
    service.info.meter.refuse(&link.peer, body.len());
    if kind != kind::SEND {
        link.acceptor().refuse(call, &error);
    }
    false
}

#[inline(always)]
fn check(
    link: &mut Link,
    service: &Service,
    policy: &BusPolicy,
    kind: u8,
    body: &Body,
) -> Result<()> {
    // A link can reach every service of this endpoint, so the rules are applied here as well.
    if *link.acceptor().grant(services::index(service.id)) != service.grant {
        policy.may(&link.peer, Action::Call, &service.info.name)?;
        *link.acceptor().grant(services::index(service.id)) = service.grant;
    }
    if body.has_text() {
        policy.may(&link.peer, Action::Post, body.text())?;
    }
    if body.len() > service.max_request {
        return Err(too_large(body.len(), service.max_request));
    }
    let most = policy.limits().max_calls;
    if link.deferred_calls() >= most && kind != kind::SEND {
        let what = "the service holds too many of this caller's calls";
        return Err(Error::limit(what, "max_calls", most));
    }
    if has_passed(body.deadline()) {
        return Err(Error::new(ErrorKind::TimedOut, "the request expired before it was started"));
    }
    Ok(())
}
