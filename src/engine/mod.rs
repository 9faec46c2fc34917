//! The one engine behind every front. Its operations never block: each either finishes or says
//! what it is [stalled](crate::net::stall) on. [`pump`] makes progress, and waits when there is none.
//!
//! This file joins the parts: it says which of them hears of each frame, death and timer.

mod admission;
pub(crate) mod answer;
pub(crate) mod caller;
pub(crate) mod calls;
mod credit;
pub(crate) mod exchange;
pub(crate) mod fanout;
pub(crate) mod forward;
pub(crate) mod hub;
mod inbox;
mod meter;
pub(crate) mod overrun;
pub(crate) mod pieces;
pub(crate) mod pump;
mod resend;
mod running;
pub(crate) mod server;
pub(crate) mod services;
pub(crate) mod streak;
mod watched;

use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashSet;
use ringbus_ipc::Corrupt;
use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::poll::Poller;
use ringbus_ipc::ring::Head;

use self::caller::Caller;
use self::fanout::Fanout;
use self::hub::{Errand, Hub};
use self::inbox::Inbox;
use self::overrun::Watchdog;
use self::server::Server;
use self::watched::Watched;
use crate::error::{Error, ErrorKind, Outcome, Result};
use crate::link::wire::{self, kind};
use crate::link::{LinkId, Links, Stage, Ticket, Unstarted};
use crate::net::Net;
use crate::net::control::Control;
use crate::net::routes::To;
use crate::net::stall::{Attempt, Stall};
use crate::policy::Action;
use crate::protocol::{Change, Role, ToSupervisor};
use crate::received::Body;

/// What is added to a link's id to make its key in the poller.
const LINK_KEYS: u64 = 2 << 32;
/// The coarse clock is never further behind than this.
const COARSE_ERROR: u64 = 50_000_000;

#[inline(always)]
pub(crate) fn has_passed(deadline: u64) -> bool {
    deadline != NEVER && clock::coarse() + COARSE_ERROR >= deadline && clock::now() >= deadline
}

#[derive(Debug)]
pub(crate) struct Engine {
    pub net: Net,
    pub caller: Caller,
    pub server: Server,
    pub inbox: Inbox,
    pub fanout: Fanout,
    pub watched: Watched,
    pub hub: Arc<Hub>,
    /// Something has come that may interest a main loop.
    pub news: bool,
    /// Something has changed that may let a stalled operation go on.
    pub unblocked: bool,
}

impl Engine {
    pub fn connect(
        directory: PathBuf,
        name: Option<String>,
        poller: &Arc<Poller>,
        deadline: u64,
    ) -> Result<Self> {
        let hub = Arc::new(Hub::new().map_err(|cause| Error::system("make an endpoint", cause))?);
        let control = Control::join(directory, name, poller.clone(), deadline)?;
        let links = Links::new(
            poller.clone(),
            LINK_KEYS,
            control.budget.clone(),
            control.counter_pages.clone(),
        );
        Ok(Self {
            caller: Caller::new(control.me.id.serial),
            server: Server::new(hub.clone(), Watchdog::new(control.uplink.clone())),
            net: Net::new(control, links),
            inbox: Inbox::default(),
            fanout: Fanout::default(),
            watched: Watched::new(poller.clone()),
            hub,
            news: false,
            unblocked: false,
        })
    }

    /// Hands a frame of the message lane to the part that it concerns.
    #[inline]
    fn deliver(&mut self, id: LinkId, head: Head, body: Body) -> Result<(), Corrupt> {
        let Self { net, caller, server, inbox, fanout, .. } = self;
        match (net.links[id].role, head.kind) {
            (Role::Opener, kind::REPLY | kind::FAILURE | kind::FAULT | kind::FORWARD) => {
                self.unblocked |= caller.answered(net, id, head, body)?;
                self.news |= caller.calls.first_done().is_some();
                return Ok(());
            }
            (Role::Acceptor, kind::NOTICE) => {
                self.news = true;
                return inbox.arrived(net, id, head.id, body);
            }
            (_, kind::RELEASE | kind::WANT_ROOM) => return net.links[id].obey(head),
            (Role::Opener, kind::DATA | kind::DATA_CREDIT) => caller.piece(net, id, head, body)?,
            (Role::Opener, kind::RETURN) => {
                caller.resender.returned(net, &mut caller.calls, id, wire::position(head))?;
            }
            (Role::Opener, kind::NOTICE_CREDIT | kind::NO_FLOW) => {
                fanout.credited(net, id, head)?
            }
            (Role::Acceptor, kind::DATA | kind::DATA_CREDIT | kind::END | kind::CANCEL) => {
                server.hear(net, id, head, body)?;
            }
            _ => net.links[id].obey(head)?,
        }
        (self.news, self.unblocked) = (true, true);
        Ok(())
    }

    /// Takes a link that is no longer open a step towards its removal. Returns whether it could.
    #[cold]
    fn wind_up(&mut self, id: LinkId) -> bool {
        let link = &mut self.net.links[id];
        if link.has_message() {
            return false;
        }
        let was = std::mem::replace(&mut link.stage, Stage::Deserted);
        if link.role == Role::Opener {
            self.caller.link_ended(&mut self.net, id);
            self.fanout.link_ended(id);
        } else if was == Stage::HungUp {
            self.server.caller_gone(id);
            self.news = true;
            return true;
        } else if link.has_request() || link.users > 0 {
            return false;
        } else {
            self.inbox.link_ended(&self.net, id);
        }
        self.net.remove_link(id);
        (self.news, self.unblocked) = (true, true);
        true
    }

    /// Reads what the supervisor has said. Returns whether there was anything.
    fn read_mail(&mut self) -> bool {
        let any = self.net.read_mail();
        if any {
            self.server.services.adopt(&self.net.control);
            self.server.services.switch_traces(&mut self.net.control);
            if self.net.links.opened().any(|(_, id)| self.net.links[id].users > 0) {
                self.caller.resender.watch_balance();
            }
            if std::mem::take(&mut self.net.dismissed) {
                self.hub.stop();
            }
            self.unblocked = true;
        }
        any
    }

    fn run_errands(&mut self) {
        self.unblocked = true;
        #[cfg(feature = "tokio")]
        if self.hub.is_stopping() {
            self.inbox.wake_all();
        }
        for errand in self.hub.take_errands() {
            let Errand::Send { service, parcel, caller } = errand else {
                self.net.links.check_shared();
                continue;
            };
            let to = To::Service(&service);
            let allowed = self.net.control.policy.may(&caller, Action::Call, &service);
            match allowed.and_then(|()| self.net.find_route(to)) {
                Ok(route) => {
                    let ticket = Ticket { kind: kind::SEND, moves: 0, call: 0, route };
                    self.caller.resender.enqueue(&mut self.net, Unstarted { ticket, parcel }, None);
                }
                Err(error) => self.caller.resender.lose(error),
            }
        }
    }

    /// Wakes the peers that a batch has written to.
    #[inline]
    pub fn wake_batched(&mut self) {
        while let Some(id) = self.net.next_unwoken() {
            if !self.net.links.activate(id).opener().wake() {
                self.evacuate(id);
            }
        }
    }

    /// Moves what is waiting on a link that has turned out to take no more requests.
    #[cold]
    fn evacuate(&mut self, id: LinkId) {
        self.net.forget_path();
        self.caller.resender.evacuate(&mut self.net, &mut self.caller.calls, id, None);
        self.resend();
    }

    fn resend(&mut self) {
        if self.caller.resender.resend(&mut self.net, &mut self.caller.calls, &self.server) {
            (self.news, self.unblocked) = (true, true);
        }
    }

    /// Succeeds once every one-way request has been taken by an instance, or given up.
    pub fn flush(&mut self) -> Attempt<()> {
        let mut waiting = self.holds_one_way() || self.hub.is_poked();
        for id in self.net.links.opened().map(|(_, id)| id).collect::<Vec<_>>() {
            if self.has_one_way(id) {
                self.net.links.activate(id).opener().waiting();
            }
            if self.has_one_way(id) {
                let again = self.net.links[id].opener().ask_about_all();
                self.net.nudge_at = self.net.nudge_at.min(again);
                waiting = true;
            }
        }
        if waiting {
            return Err(Stall::Pending);
        }
        let Some((count, last)) = self.caller.resender.lost.take() else { return Ok(()) };
        let were =
            if last.outcome() == Outcome::Unknown { "may never have been" } else { "were never" };
        let message = format!("{count} one-way requests {were} started: {}", last.message());
        Err(Error::new(last.kind(), message).with_outcome(last.outcome()).into())
    }

    /// Whether a one-way request is in no ring, and so would end with this endpoint.
    pub fn holds_one_way(&self) -> bool {
        self.caller.resender.holds_one_way(&self.net)
    }

    fn has_one_way(&mut self, id: LinkId) -> bool {
        self.net.links[id].opener().tickets().any(|(_, ticket)| ticket.kind == kind::SEND)
    }

    /// Whether it has been asked to leave, and has not begun to.
    pub fn must_drain(&self) -> bool {
        self.hub.is_stopping() && self.net.links.takes_requests()
    }

    /// Adds a service. Returns its number, and the change that is still to advertise it.
    pub fn offer(&mut self, service: &str) -> Result<(u32, Change)> {
        if !self.net.links.takes_requests() {
            return Err(Error::invalid("the endpoint has drained, and takes no more requests"));
        }
        let id = self.server.services.add(&self.net.control, service)?;
        let counters = self.server.services.known(id).meter.record.place;
        Ok((id, Change::Advertise { id, name: service.into(), counters }))
    }

    /// Withdraws a service without waiting for the supervisor.
    pub fn retract(&mut self, id: u32) {
        self.server.services.withdraw(id);
        self.net.change_unheeded(Change::Withdraw { id });
    }

    /// Ends a subscription without waiting for the supervisor.
    pub fn end_subscription(&mut self, id: u32) {
        _ = self.inbox.unsubscribe(&mut self.net, id);
        self.net.change_unheeded(Change::Unsubscribe { id });
    }

    /// Succeeds once the endpoint has been asked to leave.
    #[inline]
    pub fn stopping(&self) -> Attempt<()> {
        if self.hub.is_stopping() { Ok(()) } else { Err(Stall::Pending) }
    }

    /// Wakes every task that waits on this endpoint.
    #[cfg(feature = "tokio")]
    pub fn wake_all(&mut self) {
        self.caller.calls.wake_all();
        self.inbox.wake_all();
        self.unblocked = true;
    }

    /// Succeeds once an endpoint that has closed for requests owes no answer, and has sent on
    /// the one-way requests that it forwarded.
    pub fn drained(&self) -> Attempt<()> {
        let busy = self.has_requests() || self.hub.await_calls() > 0 || self.hub.is_poked();
        if busy || self.holds_one_way() { Err(Stall::Pending) } else { Ok(()) }
    }

    pub fn not_drained(&self) -> Error {
        let waiting = self.has_requests() || self.holds_one_way();
        let queued = if waiting { ", and requests are still waiting" } else { "" };
        let open = self.hub.await_calls();
        Error::new(
            ErrorKind::TimedOut,
            format!("timed out draining: {open} calls are unanswered{queued}"),
        )
    }

    /// Whether any request waits on a link that has been looked at since it came.
    fn has_requests(&self) -> bool {
        self.net.links.active().iter().any(|&id| self.net.links[id].has_request())
    }

    #[inline]
    fn next_timer(&self) -> u64 {
        let calls = self.caller.calls.next_expiry.min(self.caller.resender.rebalance_at);
        calls.min(self.net.next_timer()).min(self.net.links.trim_at)
    }

    /// Runs the timers that are due. What has arrived must have been read first.
    fn run_timers(&mut self, now: u64) {
        let Self { net, caller, server, .. } = self;
        net.run_timers(now);
        if now >= caller.calls.next_expiry {
            caller.expire(net, now);
            self.news |= caller.calls.first_done().is_some();
        }
        if now >= caller.resender.rebalance_at {
            caller.resender.rebalance(net, &mut caller.calls, server, now);
        }
        self.unblocked = true;
    }

    fn trim(&mut self, links: &[LinkId]) {
        links.iter().for_each(|&id| self.net.links.trim(id));
        if !links.is_empty() {
            // The first pass let go of the buffers of events, and this one unmaps their slabs.
            self.net
                .routes
                .iter_mut()
                .filter_map(|route| route.pool.as_mut())
                .for_each(|pool| pool.trim());
            links.iter().for_each(|&id| self.net.links.trim(id));
        }
    }

    fn sweep_routes(&mut self) {
        let mut needed: HashSet<_> = self.caller.calls.iter().map(|slot| slot.route).collect();
        for id in self.net.links.opened().map(|(_, id)| id).collect::<Vec<_>>() {
            needed.extend(self.net.links[id].opener().tickets().map(|(_, ticket)| ticket.route));
        }
        for address in self.net.routes.sweep(&needed) {
            self.net.control.send(&ToSupervisor::Forget(address));
        }
    }
}
