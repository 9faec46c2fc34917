//! The serving side: decides which requests start, and sees that each started call is ended once.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use ringbus_ipc::Corrupt;
use ringbus_ipc::ring::{Frame, Head};

use super::admission::{admit, routine_below};
use super::calls::Blocks;
use super::exchange::{self, Exchange, Facts};
use super::hub::Hub;
use super::overrun::Watchdog;
use super::running::{Progress, Running};
use super::services::Services;
use super::{answer, calls};
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::identity::Peer;
use crate::link::wire::{self, Plain, kind};
use crate::link::{LinkId, Stage};
use crate::message::{Buffer, Message};
use crate::net::Net;
use crate::protocol::counters::service::FAILURES;
use crate::received::Body;
use crate::trace::Ending;

/// The ended calls that the table of a link's deferred ones may always keep.
const MIN_SWEEP: usize = 128;

/// A request whose handler is to run now. Follow with [`Server::finish`].
#[derive(Debug)]
pub(crate) struct Job {
    /// Its place among the handlers that are running, outermost first.
    pub depth: usize,
    pub service: u32,
    pub kind: u8,
    pub deadline: u64,
    pub body: Body,
    /// Present if the call must be answered through this.
    pub exchange: Option<Arc<Exchange>>,
}

pub(super) enum Taken {
    Nothing,
    /// A request was disposed of without a handler.
    Dealt,
    Job(Job),
}

/// The exchanges of one link.
#[derive(Debug, Default)]
struct Deferred {
    /// By the slots that they have at their caller, so that each takes an ended one's place.
    calls: HashMap<usize, Weak<Exchange>>,
    /// Other threads end calls without telling this table, so it is swept as it grows.
    sweep_at: usize,
}

#[derive(Debug)]
pub(crate) struct Server {
    pub services: Services,
    pub watchdog: Watchdog,
    pub(super) running: Vec<Running>,
    deferred: HashMap<LinkId, Deferred>,
    hub: Arc<Hub>,
}

impl Server {
    pub fn new(hub: Arc<Hub>, watchdog: Watchdog) -> Self {
        let (services, running, deferred) = Default::default();
        Self { services, watchdog, running, deferred, hub }
    }

    pub fn is_in_handler(&self) -> bool {
        !self.running.is_empty()
    }

    /// What a wait that began now would block, if it `serves` meanwhile or not.
    pub fn blocked_by_waiting(&self, serves: bool) -> Blocks {
        if serves { Blocks(self.running.len() as u32) } else { Blocks::ALL }
    }

    pub fn is_blocked(&self, service: u32, blocks: Blocks) -> bool {
        let mut blocked = self.running.iter().take(blocks.0 as usize);
        blocks == Blocks::ALL || blocked.any(|running| running.service == service)
    }

    /// Whether [`take`](Self::take) would do something with the link's next request.
    pub(super) fn could_take(&self, net: &mut Net, id: LinkId) -> bool {
        let mut link = net.links[id].acceptor();
        let is_idle = |frame: &Frame| {
            self.services.get(frame.head.arg).is_none_or(|service| !service.running)
        };
        link.front()
            .filter(is_idle)
            .is_some_and(|frame| frame.head.kind == kind::SEND || link.can_reply())
    }

    #[inline]
    pub(super) fn take(&mut self, net: &mut Net, id: LinkId, serving: bool) -> Taken {
        let link = &mut net.links[id];
        let Some(frame) = link.acceptor().front() else { return Taken::Dealt };
        let Head { kind, arg: service, .. } = frame.head;
        if !matches!(kind, kind::CALL | kind::SEND | kind::CONVERSE) {
            link.fail(Corrupt("a request is of an unknown kind").into());
            return Taken::Dealt;
        }
        let one_way = kind == kind::SEND;
        let wanted = one_way || link.stage == Stage::Open;
        let Some(offered) =
            self.services.get(service).filter(|offered| wanted && (one_way || !offered.withdrawn))
        else {
            link.acceptor().send_back(frame);
            return Taken::Dealt;
        };
        if !serving || offered.running || !(one_way || link.acceptor().can_reply()) {
            return Taken::Nothing;
        }
        // Before the claim, so that no caller sees its request taken and the instance still idle.
        net.links.set_busy(self.running.len() as u64 + 1);
        let mut body = Body::spare();
        let (link, offered) = (&mut net.links[id], self.services.known(service));
        let routine = routine_below(link, offered, &net.control);
        if let Some(deadline) = admit(link, offered, &net.control, routine, &frame, &mut body) {
            return Taken::Job(self.start(net, id, frame.head, body, deadline));
        }
        net.links.set_busy(self.running.len() as u64);
        Taken::Dealt
    }

    #[inline]
    fn start(&mut self, net: &mut Net, link: LinkId, head: Head, body: Body, deadline: u64) -> Job {
        let Head { kind, id: call, arg: id, .. } = head;
        let service = self.services.known(id);
        let (timed, time_limit, depth) =
            (service.start(body.len()), service.time_limit, self.running.len());
        let watched = time_limit.is_some();
        net.links[link].users += 1;
        self.running.push(Running {
            link,
            call,
            service: id,
            kind,
            progress: Progress::Open,
            timed,
            ending: Ending::Replied,
            reply: 0,
            watched,
        });
        let mut job = Job { depth, service: id, kind, deadline, body, exchange: None };
        if watched || kind == kind::CONVERSE {
            job.exchange = self.defer(net, depth, deadline, job.body.via()).ok();
            if let (Some(exchange), Some(limit)) = (&job.exchange, time_limit) {
                self.watchdog.watch(exchange.clone(), id, limit);
            }
            if let (Some(Ok(mut exchange)), kind::CONVERSE) =
                (job.exchange.as_ref().map(|exchange| exchange.lock()), kind)
            {
                exchange.grant(0);
            }
        }
        job
    }

    /// The handler has returned. `unanswered` is what the caller gets if it has had nothing.
    #[inline]
    pub fn finish(&mut self, net: &mut Net, failed: bool, unanswered: impl FnOnce() -> Error) {
        let Some(running) = self.running.pop() else { return };
        let service = self.services.known(running.service);
        service.finish();
        service.running = false;
        net.links.set_busy(self.running.len() as u64);
        let link = net.links.activate(running.link);
        link.users -= 1;
        link.return_buffers();
        if let Some(timed) = running.timed {
            running.stop_clock(timed, &service.meter, &link.peer, failed);
        }
        let one_way = running.kind == kind::SEND;
        if matches!(running.progress, Progress::Open) && (failed || !one_way) {
            service.meter.record.count_from_any_thread(FAILURES);
            if !one_way {
                link.send(|sender| {
                    answer::fault(sender, running.call, &unanswered(), Outcome::Unknown)
                });
            }
        }
        if running.watched {
            self.watchdog.unwatch();
        }
    }

    /// Whether a running call can still be answered directly.
    #[inline(always)]
    pub fn check(&self, depth: usize) -> Result<()> {
        match &self.running[depth].progress {
            Progress::Open => Ok(()),
            Progress::Passed => Err(exchange::answered_already()),
            Progress::Unwanted(why) => Err(why.clone()),
        }
    }

    pub fn answer(
        &mut self,
        net: &mut Net,
        depth: usize,
        kind: u8,
        message: &Message<'_>,
    ) -> Result<()> {
        self.check(depth)?;
        let running = &mut self.running[depth];
        (running.progress, running.reply) = (Progress::Passed, message.len);
        let mut sent = Ok(());
        if running.kind != kind::SEND {
            // Before the reply, so that its caller's next call finds this instance idle.
            net.links.set_busy(depth as u64);
            let most = net.control.policy.limits().max_message;
            sent = net.links.activate(running.link).send(|sender| {
                answer::send(sender, running.call, kind, message, most)?;
                if sender.is_gone() { Err(exchange::caller_gone()) } else { Ok(()) }
            });
        }
        if sent.is_err() || kind != kind::REPLY {
            running.ending = Ending::of_answer(kind, &sent);
            if running.ending != Ending::Forwarded {
                self.services.known(running.service).meter.record.count_from_any_thread(FAILURES);
            }
        }
        sent
    }

    /// As [`answer`](Self::answer) for a plain reply, if nothing is in the way.
    #[inline(always)]
    pub fn try_reply(
        &mut self,
        net: &mut Net,
        depth: usize,
        reply: Plain<'_>,
    ) -> Option<Result<()>> {
        let body = reply.body;
        let running = self.running.get_mut(depth)?;
        let fits = body.len() <= net.control.policy.limits().max_message;
        if !(fits && matches!(running.progress, Progress::Open)) {
            return None;
        }
        if running.kind == kind::SEND {
            (running.progress, running.reply) = (Progress::Passed, body.len());
            return Some(Ok(()));
        }
        let (link, load) = net.links.with_load(running.link);
        load.set(depth as u64);
        let is_there = link.try_send(wire::head(kind::REPLY, running.call, 0), reply)?;
        (running.progress, running.reply) = (Progress::Passed, body.len());
        if !is_there {
            running.ending = Ending::Disconnected;
            self.services.known(running.service).meter.record.count_from_any_thread(FAILURES);
            return Some(Err(exchange::caller_gone()));
        }
        Some(Ok(()))
    }

    pub fn borrow(&mut self, net: &mut Net, depth: usize, len: usize) -> Result<Buffer> {
        self.check(depth)?;
        Message::of_length(len).check(net.control.policy.limits().max_message)?;
        net.links.activate(self.running[depth].link).send(|sender| sender.borrow(len))
    }

    pub fn caller(&self, net: &Net, depth: usize) -> Arc<Peer> {
        net.links[self.running[depth].link].peer.clone()
    }

    pub fn service_name(&mut self, depth: usize) -> Arc<str> {
        self.services.known(self.running[depth].service).name.clone()
    }

    /// Hands a running call over to an exchange.
    pub fn defer(
        &mut self,
        net: &mut Net,
        depth: usize,
        deadline: u64,
        via: &[u8],
    ) -> Result<Arc<Exchange>> {
        let running = &mut self.running[depth];
        let ended = match std::mem::replace(&mut running.progress, Progress::Passed) {
            Progress::Open => None,
            Progress::Passed => return Err(exchange::answered_already()),
            Progress::Unwanted(why) => Some(why),
        };
        let (link, service) = (&mut net.links[running.link], self.services.known(running.service));
        let limits = net.control.policy.limits();
        let facts = Facts {
            call: running.call,
            kind: running.kind,
            deadline,
            caller: link.peer.clone(),
            service: service.name.clone(),
            via: via.into(),
            max_message: limits.max_message,
            window: limits.window,
            uid: net.control.me.uid(),
            meter: service.meter.clone(),
            timed: running.timed.take_if(|_| ended.is_none()),
            sender: link.share(),
            hub: self.hub.clone(),
        };
        let exchange = Exchange::new(facts, &link.terms, ended);
        if running.kind != kind::SEND {
            self.deferred.entry(running.link).or_default().add(&exchange);
        }
        Ok(exchange)
    }

    /// Takes in what a caller says about a call that has been started.
    pub(super) fn hear(
        &mut self,
        net: &mut Net,
        link: LinkId,
        head: Head,
        body: Body,
    ) -> Result<(), Corrupt> {
        let is_it = |running: &&mut Running| {
            (running.link, running.call, running.kind) == (link, head.id, kind::CALL)
                && matches!(running.progress, Progress::Open)
        };
        if let (kind::CANCEL, Some(running)) = (head.kind, self.running.iter_mut().find(is_it)) {
            let why = exchange::unwanted(head.arg != 0);
            net.links[link].send(|sender| answer::fault(sender, head.id, &why, Outcome::Unknown));
            self.services.known(running.service).meter.record.count_from_any_thread(FAILURES);
            running.give_up(why);
            return Ok(());
        }
        // The call may well have ended while this was on its way.
        let exchange = self.deferred.get(&link).and_then(|deferred| deferred.get(head.id));
        exchange.map_or(Ok(()), |exchange| exchange.hear(head, body))
    }

    pub(super) fn caller_gone(&mut self, link: LinkId) {
        let why = exchange::caller_gone();
        for running in self
            .running
            .iter_mut()
            .filter(|running| running.link == link && running.kind != kind::SEND)
        {
            if matches!(running.progress, Progress::Open) {
                running.give_up(why.clone());
            }
        }
        self.deferred.remove(&link).iter().for_each(|deferred| deferred.abandon(&why));
    }
}

impl Deferred {
    fn add(&mut self, exchange: &Arc<Exchange>) {
        if self.calls.len() >= self.sweep_at {
            self.calls.retain(|_, exchange| exchange.strong_count() > 0);
            self.sweep_at = 2 * self.calls.len() + MIN_SWEEP;
        }
        let slot = calls::index(exchange.facts.call);
        // Only a faulty caller reuses the slot of a call that is open, and that must still end.
        if let Some(earlier) = self.calls.insert(slot, Arc::downgrade(exchange))
            && let Some(earlier) = earlier.upgrade()
        {
            earlier.abort(|| Corrupt("it gave two calls one number").into());
        }
    }

    fn get(&self, call: u32) -> Option<Arc<Exchange>> {
        self.calls.get(&calls::index(call))?.upgrade().filter(|found| found.facts.call == call)
    }

    fn abandon(&self, why: &Error) {
        self.calls.values().filter_map(Weak::upgrade).for_each(|exchange| exchange.abandon(why));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let why = Error::new(ErrorKind::PeerDied, "the endpoint that took the call has closed");
        self.deferred.values().for_each(|deferred| deferred.abandon(&why));
    }
}
