//! Forwarded requests: what they carry, and how much memory they may take while they wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use ringbus_ipc::clock::NEVER;

use crate::error::{Error, ErrorKind, Result};
use crate::message::{Headers, Message};
use crate::name;
use crate::policy::Limits;
use crate::received::{Body, HeadersRef};
use crate::transaction::Context;

/// How often a request can be passed on, which also ends a loop of forwards.
const MAX_FORWARDS: usize = 32;
/// How many windows of requests a service may hold back, if they were forwarded twice before.
const LATER_HOPS_ALLOWANCE: usize = 8;

pub(crate) fn users(via: &[u8]) -> impl Iterator<Item = u32> {
    via.as_chunks().0.iter().map(|uid| u32::from_ne_bytes(*uid))
}

/// What a deferred request came with, and a forward would pass on.
#[derive(Debug)]
pub(super) struct Inherited {
    pub via: Vec<u8>,
    pub headers: Headers,
    pub transaction: Option<Context>,
}

impl Inherited {
    /// `None` for most requests.
    #[inline(always)]
    pub fn of(
        request: &Body,
        transaction: impl FnOnce(HeadersRef<'_>) -> Option<Context>,
    ) -> Option<Box<Self>> {
        request.has_via_or_headers().then(|| Self::copy(request, transaction))
    }

    #[inline(never)]
    fn copy(
        request: &Body,
        transaction: impl FnOnce(HeadersRef<'_>) -> Option<Context>,
    ) -> Box<Self> {
        let (via, headers) = (request.via().into(), request.all_headers());
        Box::new(Self { via, headers: headers.into(), transaction: transaction(headers) })
    }
}

/// The list of forwarders, with one more.
pub(super) fn extend(via: &[u8], uid: u32) -> Result<Vec<u8>> {
    if users(via).count() >= MAX_FORWARDS {
        let message =
            format!("the request has been forwarded {MAX_FORWARDS} times; is there a loop?");
        return Err(Error::new(ErrorKind::Limit, message));
    }
    Ok([via, &uid.to_ne_bytes()].concat())
}

/// Makes `request` the answer that has its caller send it to `service`.
#[inline(always)]
pub(crate) fn redirect<'a>(service: &'a str, request: &mut Message<'a>) -> Result<()> {
    (request.text, request.deadline, request.is_plain) = (service, NEVER, false);
    name::check("service", service)
}

/// The request that its forwarder sends itself, since nobody is waiting for an answer.
pub(crate) fn one_way<'a>(request: Message<'a>, via: &'a [u8], deadline: u64) -> Message<'a> {
    let deadline = request.deadline.min(deadline);
    request.reason("").via(via).expiring_at(deadline)
}

/// The memory taken by the one-way requests that one service has forwarded, and that wait for room.
///
/// A forward from another thread cannot wait, and must not be refused. So it is always queued, and
/// the service takes no more requests while this is over its limit.
#[derive(Debug, Default)]
pub(super) struct Backlog(AtomicUsize);

impl Backlog {
    // Relaxed: it is a limit, which orders nothing. Only the endpoint's thread lowers it.
    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// The least that a request counts for in a [`Backlog`], which therefore holds at most a window.
pub(super) fn unit(limits: &Limits) -> usize {
    limits.window_bytes / limits.window
}

/// One request's share of a [`Backlog`], until it has been sent or given up.
#[derive(Debug)]
pub(super) struct Reservation {
    backlog: Arc<Backlog>,
    bytes: usize,
}

impl Reservation {
    /// A small request counts for `least`. From the third forward on, one counts for less. It may be
    /// passing this endpoint again, and then holding its lane back could stop its own pipeline.
    pub fn new(backlog: &Arc<Backlog>, request: &Message<'_>, least: usize) -> Self {
        let share = if users(&request.via).count() > 2 { LATER_HOPS_ALLOWANCE } else { 1 };
        let bytes = (request.len.max(least) / share).max(1);
        backlog.0.fetch_add(bytes, Relaxed);
        Self { backlog: backlog.clone(), bytes }
    }

    pub fn is_in(&self, backlog: &Arc<Backlog>) -> bool {
        Arc::ptr_eq(&self.backlog, backlog)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.backlog.0.fetch_sub(self.bytes, Relaxed);
    }
}
