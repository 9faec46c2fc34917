//! Whether a request that has reached the front of its lane may be started.

use ringbus_ipc::ring::{Frame, Head};

use super::services::Service;
use super::{answer, has_passed};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::Link;
use crate::link::wire::{self, kind};
use crate::message::outgoing::too_large;
use crate::net::control::Control;
use crate::policy::Action;
use crate::received::Body;

/// Takes a request into an empty body. Returns its deadline if it is to be started, and otherwise
/// has told its caller why not.
#[inline(always)]
pub(super) fn admit(
    link: &mut Link,
    service: &Service,
    control: &Control,
    routine_below: usize,
    frame: &Frame,
    body: &mut Body,
) -> Option<u64> {
    let deadline = link.acceptor().take(frame, body)?;
    let is_routine = wire::is_plain(frame.head.flags) && frame.len < routine_below;
    (is_routine || examine(link, service, control, frame.head, body, deadline)).then_some(deadline)
}

/// Most requests are like the last that passed. Those that are plain, and shorter than this,
/// have nothing else to be checked.
#[inline(always)]
pub(super) fn routine_below(link: &mut Link, service: &Service, control: &Control) -> usize {
    let known = *link.acceptor().permit() == permit(control, service) && link.sharers() == 0;
    if known { service.max_request + 1 } else { 0 }
}

#[inline(always)]
fn permit(control: &Control, service: &Service) -> u64 {
    u64::from(control.policy_version) << 32 | u64::from(service.id)
}

#[inline(never)]
fn examine(
    link: &mut Link,
    service: &Service,
    control: &Control,
    head: Head,
    body: &Body,
    deadline: u64,
) -> bool {
    let Err(error) = check(link, service, control, head.kind, body, deadline) else { return true };
    service.meter.refuse(&link.peer, body.len());
    if head.kind != kind::SEND {
        link.send(|sender| answer::fault(sender, head.id, &error, Outcome::NotStarted));
    }
    false
}

fn check(
    link: &mut Link,
    service: &Service,
    control: &Control,
    kind: u8,
    body: &Body,
    deadline: u64,
) -> Result<()> {
    // A link can reach every service of this endpoint, so the rules are applied here as well.
    let policy = &control.policy;
    if *link.acceptor().permit() != permit(control, service) {
        policy.may(&link.peer, Action::Call, &service.name)?;
        *link.acceptor().permit() = permit(control, service);
    }
    if body.notes.text != 0 {
        policy.may(&link.peer, Action::Post, body.text())?;
    }
    if body.len() > service.max_request {
        return Err(too_large(body.len(), service.max_request));
    }
    let most = policy.limits().max_calls;
    if link.sharers() >= most && kind != kind::SEND {
        return Err(Error::limit(
            "the service holds too many of this caller's calls",
            "max_calls",
            most,
        ));
    }
    if has_passed(deadline) {
        return Err(Error::new(ErrorKind::TimedOut, "the request expired before it was started"));
    }
    Ok(())
}
