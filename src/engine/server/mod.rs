//! The serving side: offers services, and sees that each call that is started is ended once. This
//! file has the operations, and `intake` starts requests.

mod deferred;
mod deferred_table;
pub(crate) mod errors;
mod intake;
mod meter;
mod responder;
mod services;
mod watchdog;

use std::sync::Arc;

use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::Head;

use self::deferred::Origin;
pub(crate) use self::deferred::{DeferredCall, Locked};
pub(super) use self::deferred_table::DeferredCalls;
use self::responder::Responder;
pub(super) use self::services::Services;
pub(crate) use self::services::{Concurrency, ServiceInfo, index as service_index};
pub(super) use self::watchdog::Watchdog;
use super::forward::{self, Reservation};
use super::{Duties, Engine};
use crate::error::{Error, Outcome, Result};
use crate::identity::Peer;
use crate::link::LinkId;
use crate::message::outgoing::Plain;
use crate::message::{Buffer, Message};
use crate::policy::Action;
use crate::protocol::Change;
use crate::received::Body;
use crate::trace::Ending;
use crate::wire::{kind, payload};

/// A batch of requests from one link, and the call among them whose handler is running.
#[derive(Debug)]
pub(super) struct Running {
    link: LinkId,
    service: u32,
    responder: Responder,
    /// Whether the watchdog enforces its time limit.
    is_watched: bool,
}

impl Running {
    pub fn service(&self) -> u32 {
        self.service
    }
}

impl Engine {
    /// Adds a service. Returns its number, and the change that is still to advertise it.
    pub fn offer(&mut self, service: &str, concurrency: Concurrency) -> Result<(u32, Change)> {
        if self.services.is_closed {
            return Err(Error::invalid("the endpoint has drained, and takes no more requests"));
        }
        let id = self.services.add(&self.router.control, service, concurrency)?;
        let counters = self.services.known(id).info.meter.record.place;
        Ok((id, Change::Advertise { id, name: service.into(), counters }))
    }

    /// Stops offering a service, and returns the number of that [change](Self::register).
    pub fn withdraw(&mut self, service: &str) -> Result<u32> {
        let id = self.services.find(service)?;
        let change = self.register(Change::Withdraw { id });
        self.services.withdraw(id, Some(change));
        Ok(change)
    }

    /// Takes back an offer whose advertisement has failed.
    pub fn retract(&mut self, id: u32) {
        self.services.withdraw(id, None);
        self.router.change_without_answer(Change::Withdraw { id });
    }

    /// Removes a withdrawn service for which no request is left, and returns its number.
    pub fn next_retired(&mut self) -> Option<u32> {
        self.services
            .next_retired(&mut self.router, self.revision)
            .inspect(|_| self.deferred.sweep())
    }

    pub fn set_time_limit_hook(&mut self, hook: watchdog::Hook) {
        self.watchdog.set_hook(hook);
    }

    /// The innermost handler, if one is running, has given a call a callback.
    pub(super) fn callback_added(&mut self) {
        if let Some(running) = self.running.last() {
            self.services.known(running.service).adds_callbacks = true;
        }
    }

    pub fn is_in_handler(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn caller(&self, depth: usize) -> Arc<Peer> {
        self.router.links[self.running[depth].link].peer.clone()
    }

    pub fn service(&self, depth: usize) -> Arc<ServiceInfo> {
        self.services.info(self.running[depth].service).clone()
    }

    /// Fails, saying why, if a running call can no longer be answered.
    pub fn check_running(&self, depth: usize) -> Result<()> {
        self.running[depth].responder.check()
    }

    /// Ends a running call with a reply, a failure or a forward.
    #[inline(always)]
    pub fn answer(&mut self, depth: usize, kind: u8, message: &Message<'_>) -> Result<()> {
        self.prepare_to_answer(message);
        let (most, Running { link, responder, .. }) =
            (self.max_message(), &mut self.running[depth]);
        responder.check()?;
        let (link, load) = self.router.links.with_load(*link);
        if !responder.is_one_way() {
            // Before the reply, so that its caller's next call finds this instance idle.
            load.set(depth as u64);
        }
        link.send(
            #[inline(always)]
            |sender| responder.answer(Some(sender), kind, message, most),
        )
    }

    /// The same for a plain reply to an open call, if its ring has room. Otherwise does nothing.
    #[inline(always)]
    pub fn reply_plain(&mut self, depth: usize, plain: Plain<'_>) -> Option<Result<()>> {
        let (most, Running { link, responder, .. }) =
            (self.max_message(), &mut self.running[depth]);
        if !responder.is_open() || responder.is_one_way() || plain.bytes.len() > most {
            return None;
        }
        let (link, load) = self.router.links.with_load(*link);
        load.set(depth as u64);
        link.send(
            #[inline(always)]
            |sender| responder.reply_plain(sender, plain),
        )
    }

    /// Takes back the buffers that peers have finished with, if `message` is going to need one.
    #[inline(always)]
    pub fn prepare_to_answer(&mut self, message: &Message<'_>) {
        if payload::is_copied_to_pool(message) {
            self.poll(Duties::default());
        }
    }

    /// A buffer for the answer to a running call.
    pub fn borrow_answer(&mut self, depth: usize, len: usize) -> Result<Buffer> {
        Message::of_length(len).check(self.max_message())?;
        let Running { link, responder, .. } = &self.running[depth];
        responder.check()?;
        if responder.is_one_way() {
            return Ok(Buffer::private(len));
        }
        self.router.links.activate(*link).send(|sender| sender.borrow_for_answer(len))
    }

    /// The forwarders of a one-way request that this endpoint is about to send on to `service`.
    pub fn approve_forward(&self, caller: &Peer, service: &str, via: &[u8]) -> Result<Vec<u8>> {
        self.check_access(caller, Action::Call, service)?;
        forward::extend(via, self.router.control.me.uid())
    }

    /// Lets the running handler queue a forward, if that is for one of this endpoint's services.
    pub(super) fn reserve_if_own(
        &self,
        service: &str,
        request: &Message<'_>,
    ) -> Option<Reservation> {
        let running = self.services.named(service).and(self.running.last())?;
        let unit = forward::unit(self.router.control.policy.limits());
        Some(Reservation::new(&self.services.info(running.service).forwards, request, unit))
    }

    /// A handler has failed, after failing to send on the one-way request that it had forwarded.
    pub fn forward_lost(&mut self, depth: usize, why: Error) {
        self.services.info(self.running[depth].service).meter.count_failure();
        self.resender.lose(why);
    }

    /// Hands a running call over to something that any thread can use.
    pub fn defer(&mut self, depth: usize, request: &Body) -> Result<Arc<DeferredCall>> {
        let running = &mut self.running[depth];
        let responder = running.responder.hand_over()?;
        let control = &self.router.control;
        let origin = Origin {
            responder,
            link_id: running.link,
            link: &mut self.router.links[running.link],
            request,
            service: self.services.info(running.service),
            limits: control.policy.limits(),
            me: control.me.id,
            remote: &self.remote,
        };
        // An ended call's number may be in use again, so only an open one is entered.
        Ok(match responder.is_open() && !responder.is_one_way() {
            true => self.deferred.add(origin),
            false => DeferredCall::new(origin),
        })
    }

    /// The caller's next message in a conversation, if none has come yet and it comes within
    /// microseconds. See [`Locked::receive`].
    #[inline(always)]
    pub fn watch_for_message(
        &mut self,
        call: &DeferredCall,
        on_endpoint_thread: bool,
        duties: Duties,
    ) -> Option<Body> {
        // An open call's link is still there.
        let mut locked = call.lock().ok()?;
        locked.awaits_piece(on_endpoint_thread).then_some(())?;
        let piece = self.watch_for_piece(call.link, call.call, duties)?;
        locked.pass(&piece).map_err(|it| self.router.links[call.link].fail(it.into())).ok()?;
        Some(piece)
    }

    /// Lets go of the deferred calls if all have ended, so that their links can do without a lock.
    pub(super) fn forget_deferred_calls(&mut self) {
        if self.remote.open_calls() == 0 {
            self.deferred.clear();
        }
    }

    /// Defers a conversation, a call in a transaction, or one that the watchdog's thread may have to end.
    #[inline(never)]
    pub fn defer_at_start(&mut self, depth: usize, request: &Body) -> Option<Arc<DeferredCall>> {
        let (call, service) = (self.defer(depth, request).ok()?, self.running[depth].service);
        if let Some(limit) = self.services.known(service).enforced_time_limit() {
            self.watchdog.watch(call.clone(), service, limit);
        }
        if call.kind() == kind::CONVERSE {
            // The first credit, of nothing, tells the caller that its conversation has started.
            _ = call.lock().map(|mut call| call.grant(0));
        }
        Some(call)
    }

    /// A handler that went on as a task has ended, so that another may start.
    #[cfg(feature = "tokio")]
    pub fn release(&mut self, service: u32) {
        self.revision += u64::from(self.services.known(service).release());
    }

    #[cfg(feature = "tokio")]
    pub fn time_limit(&mut self, service: u32) -> Option<std::time::Duration> {
        self.services.known(service).time_limit
    }

    /// A caller has read what was sent to it, for which a deferred call may have been waiting.
    pub(super) fn room_came(&mut self, link: LinkId) {
        if self.deferred.room_came(link) {
            self.readiness.token_has_news();
        }
    }

    /// Takes in what a caller says about a call that has been started.
    pub(super) fn caller_spoke(
        &mut self,
        link: LinkId,
        head: Head,
        body: Body,
    ) -> Result<(), Corrupt> {
        let mut open =
            self.running.iter_mut().filter(|it| it.link == link).map(|it| &mut it.responder);
        let is_it =
            |it: &&mut Responder| (it.call, it.kind) == (head.id, kind::CALL) && it.is_open();
        if let (kind::CANCEL, Some(responder)) = (head.kind, open.find(is_it)) {
            let why = errors::given_up(head.arg);
            self.router.links[link].send(|it| responder.abort(Some(it), &why, Outcome::Unknown));
            return Ok(());
        }
        // The call may well have ended while this was on its way.
        let Some(call) = self.deferred.get(link, head.id) else { return Ok(()) };
        self.readiness.token_has_news();
        call.hear(head.kind, head.arg, body)
    }

    /// An accepted link has hung up.
    pub(super) fn caller_gone(&mut self, link: LinkId) {
        let on_link =
            self.running.iter_mut().filter(|it| it.link == link).map(|it| &mut it.responder);
        on_link
            .filter(|it| it.is_open() && !it.is_one_way())
            .for_each(|it| it.end(Ending::Disconnected));
        if self.deferred.abandon(link, &errors::caller_gone()) {
            self.readiness.token_has_news();
        }
    }
}
