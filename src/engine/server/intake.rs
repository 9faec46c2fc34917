//! Decides what becomes of the request at the front of a link, and starts it.

use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::{Frame, Head};

use super::responder::Responder;
use super::services::{self, Service};
use super::{Job, Running};
use crate::engine::{Engine, has_passed};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::{Link, LinkId, Stage};
use crate::message::outgoing::too_large;
use crate::policy::{Action, BusPolicy};
use crate::received::Body;
use crate::wire::kind;

enum Verdict {
    Start(Frame),
    /// It stays in its lane, where it holds its sender back.
    Wait,
    SendBack(Frame),
    /// The lane led to another ring and no further, or turned out to be corrupt.
    Nothing,
}

impl Engine {
    #[inline(always)]
    fn judge_request(&mut self, id: LinkId) -> Verdict {
        let link = &mut self.router.links[id];
        let Some(frame) = link.acceptor().front() else { return Verdict::Nothing };
        let Head { kind, arg: service, .. } = frame.head;
        if !matches!(kind, kind::CALL..=kind::CONVERSE) {
            link.fail(Corrupt("a request is of an unknown kind").into());
            return Verdict::Nothing;
        }
        // The sender of a one-way request may have gone, so it runs even after a withdrawal.
        let one_way = kind == kind::SEND;
        let is_wanted = |it: &&Service| one_way || it.is_offered() && link.stage == Stage::Open;
        let Some(service) = self.services.get(service).filter(is_wanted) else {
            return Verdict::SendBack(frame);
        };
        if !service.has_capacity() || !(one_way || link.acceptor().can_reply()) {
            return Verdict::Wait;
        }
        // Forwards that wait for room in the endpoint's link to itself need that link to move.
        let (control, forwards) = (&self.router.control, &service.info.forwards);
        let is_held_back = forwards.bytes() >= control.policy.limits().window_bytes
            && !(link.peer.id == control.me.id
                && self.resender.waits_for(&self.router.routes, forwards, &control.me));
        if is_held_back { Verdict::Wait } else { Verdict::Start(frame) }
    }

    /// Whether [`take_request`](Self::take_request) would do something.
    pub(in crate::engine) fn could_take_request(&mut self, id: LinkId) -> bool {
        self.router.links[id].has_request() && !matches!(self.judge_request(id), Verdict::Wait)
    }

    /// Starts the link's next request if `serving`. Every handler is started by this. Without a
    /// request to give, says whether one was disposed of.
    #[inline(always)]
    pub(in crate::engine) fn take_request(
        &mut self,
        id: LinkId,
        serving: bool,
    ) -> Result<Job, bool> {
        match self.judge_request(id) {
            Verdict::Start(frame) if serving => {
                // Before the claim, so that no caller sees its request taken and the instance idle.
                self.router.links.set_busy(self.running.len() as u64 + 1);
                if let Some(job) = self.start(id, &frame) {
                    return Ok(job);
                }
                self.router.links.set_busy(self.running.len() as u64);
            }
            Verdict::Start(_) | Verdict::Wait => return Err(false),
            Verdict::SendBack(frame) => self.router.links[id].acceptor().send_back(frame),
            Verdict::Nothing => {}
        }
        self.revision += 1;
        Err(true)
    }

    /// Gives nothing if the request has been recalled, or is refused.
    #[inline(always)]
    fn start(&mut self, id: LinkId, frame: &Frame) -> Option<Job> {
        let Head { kind, id: call, arg: number, .. } = frame.head;
        let (link, service) = (&mut self.router.links[id], self.services.known(number));
        let body = link.acceptor().take(frame)?;
        if let Err(error) = admit(link, service, &self.router.control.policy, kind, &body) {
            refuse(link, service, frame.head, &body, &error);
            return None;
        }
        link.calls += 1;
        self.waiting.pace.found();
        let (responder, depth) =
            (Responder::new(call, kind, service.start(body.len())), self.running.len());
        let is_watched = service.enforced_time_limit().is_some();
        self.running.push(Running { link: id, service: number, responder, is_watched });
        let deferred = match is_watched || kind == kind::CONVERSE {
            true => self.defer_at_start(depth, &body),
            false => None,
        };
        Some(Job { service: number, kind, depth, body, deferred })
    }
}

/// Whether a request that has been taken may run.
#[inline(always)]
fn admit(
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

#[cold]
fn refuse(link: &mut Link, service: &Service, head: Head, body: &Body, error: &Error) {
    service.info.meter.refuse(&link.peer, body.len());
    if head.kind != kind::SEND {
        link.send(|sender| sender.fault(head.id, error, Outcome::NotStarted));
    }
}
