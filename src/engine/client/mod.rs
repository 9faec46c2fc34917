//! The calling side: sends requests, and gives each call exactly one outcome, whatever becomes of
//! its instance. This file has the operations, and `replies` takes in what comes back.

mod calls;
mod delay;
mod forwards;
mod pieces;
mod replies;
mod resend;
mod turns;

use ringbus_ipc::clock::{self, NEVER};

pub(super) use self::calls::Calls;
use self::calls::{Blocks, Collect, Place};
pub(super) use self::resend::Resender;
pub(crate) use self::turns::Position;
use super::readiness::Destination;
use super::{Duties, Engine, Running, has_passed};
use crate::crash::{self, Point};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::hint::rarely;
use crate::link::{Ticket, Unstarted};
use crate::message::outgoing::{OwnedMessage, Plain};
use crate::message::{Buffer, Message};
use crate::protocol::{Role, Standing};
use crate::received::{Call, Reply};
use crate::routing::Placed;
use crate::routing::routes::{RouteId, To};
use crate::stall::{Attempt, Backpressure, Stall};
use crate::transaction::header::service_key;
use crate::wire::{self, kind, payload};

/// Deadlines that fall closer together than this are dealt with in one pass.
const EXPIRY_STEP: u64 = 1_000_000;

/// How a call is made and collected.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Pattern {
    /// This thread waits for the reply, `serving` requests meanwhile or not.
    Blocking {
        serving: bool,
    },
    /// A task waits for the reply.
    #[cfg(feature = "tokio")]
    Awaited,
    /// The reply is collected later, by any wait or by a callback.
    Pipelined,
    Stream,
    Conversation,
}

impl Engine {
    /// Sends the request of a call.
    #[inline(always)]
    pub fn begin(
        &mut self,
        service: &str,
        message: &Message<'_>,
        pattern: Pattern,
    ) -> Attempt<Call> {
        let (kind, collect, blocks) = self.terms_of(pattern);
        let route = self.route_for(service, message, kind)?;
        let most = self.router.control.policy.limits().max_calls;
        let Some(call) = self.calls.next(most) else {
            let what = "the endpoint cannot begin another call until it collects or cancels one";
            return Err(Error::limit(what, "max_calls", most).into());
        };
        let ticket = Ticket { kind, moves: 0, call: call.0 as u32, route };
        let place = match self.submit(ticket, message, blocks) {
            Ok(placed) => {
                self.count_placed(placed);
                Place::Link(placed.link, placed.position)
            }
            Err(Stall::Full(_))
                if matches!(collect, Collect::Alone)
                    && self.join_forwards(ticket.by_fields(), message) =>
            {
                Place::Backlog
            }
            Err(stall) => return Err(stall),
        };
        crash::reached(Point::Submitted);
        // A plain message has no deadline and no forwarders, so one test spares the work for both.
        let slot = if message.is_plain {
            self.calls.open(collect, NEVER)
        } else {
            let slot = self.calls.open(collect, message.deadline);
            if !message.via.is_empty() {
                rarely(|| slot.extra().via = message.via.to_vec());
            }
            if let Some(work) = message.work() {
                rarely(|| {
                    let key = service_key(service);
                    if let Place::Link(link, _) = place {
                        work.placed(key, self.router.links[link].peer.id);
                    }
                    slot.extra().work = Some((work.clone(), key));
                });
            }
            slot
        };
        (slot.route, slot.blocks, slot.place) = (route, blocks, place);
        Ok(call)
    }

    #[inline(always)]
    fn terms_of(&self, pattern: Pattern) -> (u8, Collect, Blocks) {
        match pattern {
            Pattern::Blocking { serving: true } => {
                (kind::CALL, Collect::Alone, Blocks(self.running.len() as u32))
            }
            Pattern::Blocking { serving: false } => (kind::CALL, Collect::Alone, Blocks::ALL),
            #[cfg(feature = "tokio")]
            Pattern::Awaited => (kind::CALL, Collect::Alone, Blocks::NONE),
            Pattern::Pipelined => (kind::CALL, Collect::Any, Blocks::NONE),
            Pattern::Stream => (kind::CALL, Collect::Pieces, Blocks::NONE),
            Pattern::Conversation => (kind::CONVERSE, Collect::Pieces, Blocks::NONE),
        }
    }

    /// As [`begin`](Self::begin), if [`Router::submit_plain`] can send it.
    ///
    /// [`Router::submit_plain`]: crate::routing::Router::submit_plain
    #[inline(always)]
    pub fn begin_plain(
        &mut self,
        service: &str,
        plain: Plain<'_>,
        pattern: Pattern,
    ) -> Option<Call> {
        self.tick();
        let (kind, collect, blocks) = self.terms_of(pattern);
        let call = self.calls.next(self.router.control.policy.limits().max_calls)?;
        let (route, placed) = self.submit_plain(service, (kind, call.0 as u32), plain, blocks)?;
        self.count_placed(placed);
        crash::reached(Point::Submitted);
        let (slot, place) =
            (self.calls.open(collect, NEVER), Place::Link(placed.link, placed.position));
        (slot.route, slot.blocks, slot.place) = (route, blocks, place);
        Some(call)
    }

    /// The same for a one-way request.
    #[inline(always)]
    pub fn send_plain(&mut self, service: &str, plain: Plain<'_>) -> Option<()> {
        self.tick();
        self.submit_plain(service, (kind::SEND, 0), plain, Blocks::NONE).map(drop)
    }

    #[inline(always)]
    fn submit_plain(
        &mut self,
        service: &str,
        frame: (u8, u32),
        plain: Plain<'_>,
        blocks: Blocks,
    ) -> Option<(RouteId, Placed)> {
        // Forwards that tokens have queued go first.
        if self.remote.is_signalled() {
            return None;
        }
        let running = &self.running;
        self.router.submit_plain(service, frame, plain, move |own| can_serve(running, blocks, own))
    }

    /// Queues a call behind the forwards that wait on its route, if any do. More of those can keep
    /// coming, so it could wait for ever for them all to have gone.
    #[cold]
    fn join_forwards(&mut self, ticket: Ticket, message: &Message<'_>) -> bool {
        let joins = self.resender.holds_forwards(ticket.route);
        if joins {
            let request = Unstarted { ticket, message: OwnedMessage::of(message) };
            self.resender.enqueue(&mut self.router, request, None, None);
        }
        joins
    }

    /// Sends a one-way request.
    #[inline(always)]
    pub fn send(&mut self, service: &str, message: &Message<'_>) -> Attempt<()> {
        let route = self.route_for(service, message, kind::SEND)?;
        let ticket = Ticket { kind: kind::SEND, moves: 0, call: 0, route };
        self.submit(ticket, message, Blocks::NONE).map(drop)
    }

    /// A request has found no room, and will be waited for without a time limit while only `duties`
    /// are done. Gives an error if that wait could never end.
    #[cold]
    pub fn check_wait_for_room(
        &mut self,
        service: &str,
        duties: Duties,
        why: Backpressure,
    ) -> Stall {
        // Buffers come back without the service running.
        let is_window = !matches!(why, Backpressure::Setting("link_memory", _));
        match is_window && self.waits_for_itself(service, duties) {
            true => why.into_deadlock(format_args!("cannot send to {service:?}: ")).into(),
            false => why.into(),
        }
    }

    /// Whether only this endpoint offers `service`, and cannot serve it while it does these duties.
    pub(super) fn waits_for_itself(&mut self, service: &str, duties: Duties) -> bool {
        let Some(route) = self.router.routes.find(To::Service(service)) else { return false };
        let route = &self.router.routes[route];
        let [only] = &route.recipients[..] else { return false };
        (only.peer, route.standing) == (self.id(), Standing::Open)
            && (!duties.requests || self.services.is_saturated(only.id))
    }

    /// The route for a new request, unless that has expired already.
    #[inline(always)]
    fn route_for(&mut self, service: &str, message: &Message<'_>, kind: u8) -> Result<RouteId> {
        // Forwards that tokens have queued go first, and returned buffers spare a new one.
        if self.remote.is_signalled() || payload::is_copied_to_pool(message) {
            self.poll(Duties::default());
        }
        let route = self.router.find_route(To::Service(service))?;
        if has_passed(message.deadline) {
            return Err(self.expired_unsent(route, kind));
        }
        Ok(route)
    }

    /// The request may have spent its time waiting for room, and then the error says what held it.
    #[cold]
    fn expired_unsent(&mut self, route: RouteId, kind: u8) -> Error {
        let room = self.router.check_room(route, kind);
        let service = self.router.routes[route].name();
        match room {
            Err(full @ Stall::Full(_)) => full.into_error(format_args!("call {service:?}"), true),
            _ => expired(service),
        }
    }

    #[inline(always)]
    fn submit(&mut self, ticket: Ticket, message: &Message<'_>, blocks: Blocks) -> Attempt<Placed> {
        let running = &self.running;
        self.router.submit(ticket, message, move |service| can_serve(running, blocks, service))
    }

    #[inline(always)]
    fn count_placed(&mut self, placed: Placed) {
        self.router.links[placed.link].calls += 1;
        if placed.has_alternatives {
            self.resender.watch_balance();
        }
    }

    /// The user has given up on a request for want of room, and is to hear when there is some.
    pub fn await_room_at(&mut self, service: &str, one_way: bool) {
        if let Some(route) = self.router.routes.find(To::Service(service)) {
            let kind = if one_way { kind::SEND } else { kind::CALL };
            self.readiness.await_room(Destination::Service(route, kind));
        }
    }

    /// A buffer in the pool of the instance that a request would go to now.
    pub fn borrow(&mut self, service: &str, len: usize) -> Attempt<Buffer> {
        self.poll(Duties::default());
        let route = self.router.find_route(To::Service(service))?;
        self.router.borrow(route, len)
    }

    /// Succeeds if there is a route, and otherwise fails as a send would.
    pub fn find(&mut self, to: To<'_>) -> Attempt<()> {
        self.router.route(to).map(drop)
    }

    /// Succeeds once an instance offers `service`. Until then, `absent` says why none does.
    pub fn await_service(&mut self, service: &str, absent: &mut Option<Error>) -> Attempt<()> {
        match self.find(To::Service(service)) {
            Err(Stall::Failed(error))
                if matches!(error.kind(), ErrorKind::NoService | ErrorKind::NoSupervisor) =>
            {
                *absent = Some(error);
                Err(Stall::Pending)
            }
            found => found,
        }
    }

    /// Takes the outcome of a call, once it has one.
    #[inline(always)]
    pub fn collect(&mut self, call: Call) -> Attempt<Result<Reply>> {
        if self.calls.get(call)?.is_waiting() {
            return Err(Stall::Pending);
        }
        self.calls.close(call.0 as u32).ok_or(Stall::Pending)
    }

    /// Takes the outcome of whichever call ended first. Gives `None` if none is left to wait for.
    #[inline(always)]
    pub fn collect_any(&mut self) -> Attempt<Option<(Call, Result<Reply>)>> {
        match self.calls.take_first_done() {
            Some(call) => Ok(self.calls.close(call.0 as u32).map(|outcome| (call, outcome))),
            None if self.calls.any_collectable() => Err(Stall::Pending),
            None => Ok(None),
        }
    }

    pub fn has_reply(&mut self) -> bool {
        self.update();
        self.calls.first_done().is_some()
    }

    /// Has the outcome of `call` come out of a poll as a callback's work.
    pub fn call_back(&mut self, call: Call) -> Result<()> {
        self.calls.call_back(call).inspect(|()| self.callback_added())
    }

    /// Keeps the outcome of `call` from its callback, or stops doing so. Returns whether it changed.
    pub fn suspend_callback(&mut self, call: Call, suspended: bool) -> bool {
        self.calls.suspend_callback(call, suspended)
    }

    /// Ends a call without its outcome, and says whether it had been started.
    pub fn cancel(&mut self, call: Call, expired: bool) -> Result<Outcome> {
        let id = call.0 as u32;
        let withdrawn = self.calls.get(call)?.is_waiting().then(|| self.withdraw_call(id, expired));
        Ok(match self.calls.close(id) {
            Some(Ok(_)) => Outcome::Answered,
            Some(Err(error)) => error.outcome(),
            None => withdrawn.unwrap_or(Outcome::Unknown),
        })
    }

    /// Stops a waiting call from being started, or failing that tells its service.
    fn withdraw_call(&mut self, id: u32, expired: bool) -> Outcome {
        let Some(slot) = self.calls.by_id(id) else { return Outcome::Unknown };
        self.revision += 1;
        match slot.place {
            Place::Nowhere => {}
            Place::Backlog => self.resender.remove_call(&mut self.router, slot.route, id),
            Place::Link(link, position) => {
                let link = self.router.links.activate(link);
                if !link.opener().cancel(position) {
                    link.signal(wire::head(kind::CANCEL, id, expired.into()));
                    return Outcome::Unknown;
                }
                link.calls -= 1;
            }
        }
        slot.place = Place::Nowhere;
        slot.outcome(Outcome::NotStarted)
    }

    /// Ends a waiting call with an error, whose outcome is whatever withdrawing it shows.
    fn fail_call(&mut self, id: u32, error: Error, expired: bool) {
        let outcome = self.withdraw_call(id, expired);
        self.calls.conclude(id, Err(error.with_outcome(outcome)));
    }

    pub(super) fn expire_calls(&mut self, now: u64) {
        for id in self.calls.take_expired(now, clock::now() + EXPIRY_STEP) {
            if let Some(slot) = self.calls.by_id(id) {
                let error = expired(self.router.routes[slot.route].name());
                self.fail_call(id, error, true);
            }
        }
    }

    /// Succeeds once every one-way request has been taken by an instance, or given up, and
    /// then says whether any was lost.
    pub fn flush(&mut self) -> Attempt<Result<()>> {
        let mut waiting = self.remote.is_signalled() || self.resender.one_way_count() > 0;
        for id in self.router.links.ids(Role::Opener) {
            let is_one_way = |(_, ticket): (u64, Ticket)| ticket.kind == kind::SEND;
            if !self.router.links[id].opener().tickets().any(is_one_way) {
                continue;
            }
            let mut opener = self.router.links.activate(id).opener();
            if opener.waiting() > 0 && opener.tickets().any(is_one_way) {
                self.router.recheck_at = self.router.recheck_at.min(opener.ask_about_all());
                waiting = true;
            }
        }
        if waiting { Err(Stall::Pending) } else { Ok(self.resender.report_losses()) }
    }
}

#[cfg(feature = "tokio")]
impl Engine {
    /// Has `waker` woken when `call` has an outcome or a piece.
    pub fn wake_on_reply(&mut self, call: Call, waker: &std::task::Waker) {
        self.calls.wake_on_change(call, waker);
    }

    /// Whether the endpoint has nothing to wait for but the reply to `call`.
    pub fn awaits_only(&mut self, call: Call) -> bool {
        self.calls.open_count() == 1
            && self.services.is_empty()
            && self.calls.get(call).is_ok_and(|slot| slot.is_waiting() && !slot.is_read_in_pieces())
    }

    /// Closes the endpoint, and returns the outcome of each call. Those that wait fail with `error`.
    pub fn into_outcomes(mut self, error: &Error) -> foldhash::HashMap<Call, Result<Reply>> {
        self.update();
        self.inbox.wake_all();
        let calls: Vec<_> = self.calls.iter().map(|slot| slot.call).collect();
        let outcome = |call| {
            if self.calls.get(call).ok()?.is_waiting() {
                self.fail_call(call.0 as u32, error.clone(), false);
            }
            Some((call, self.calls.close(call.0 as u32)?))
        };
        calls.into_iter().filter_map(outcome).collect()
    }
}

/// Whether one of the endpoint's own services could run while a call `blocks` some of its handlers.
fn can_serve(running: &[Running], blocks: Blocks, service: u32) -> bool {
    let mut blocked = running.iter().take(blocks.0 as usize);
    blocks != Blocks::ALL && !blocked.any(|running| running.service() == service)
}

#[cold]
fn expired(service: &str) -> Error {
    Error::new(ErrorKind::TimedOut, format!("the call to {service:?} timed out"))
}

/// The error for giving up on [`Engine::await_service`].
pub(crate) fn not_offered(service: &str, stall: Stall, absent: Option<Error>) -> Error {
    match (stall, absent) {
        (Stall::Pending | Stall::Supervisor, Some(absent)) => absent,
        (stall, _) => stall.into_error(format_args!("find {service:?}"), true),
    }
}

/// What the result of [`Engine::find`] says of a service.
pub(crate) fn is_offered(found: Attempt<()>) -> Result<bool> {
    match has_route(found) {
        Err(error) if error.kind() == ErrorKind::NoService => Ok(false),
        found => found.map(|()| true),
    }
}

/// What the result of [`Engine::find`] says of a client. One that ignores notices is still there.
pub(crate) fn is_connected(found: Attempt<()>) -> Result<bool> {
    match has_route(found) {
        Err(error) if error.kind() == ErrorKind::NoClient => Ok(false),
        Err(error) if error.kind() != ErrorKind::Denied => Err(error),
        _ => Ok(true),
    }
}

fn has_route(found: Attempt<()>) -> Result<()> {
    match found {
        Ok(()) | Err(Stall::Full(_)) => Ok(()),
        Err(stall) => Err(stall.into_error("ask for a route", true)),
    }
}
