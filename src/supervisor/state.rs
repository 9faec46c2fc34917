//! The supervisor's decisions: inputs and the time go in, effects come out. No I/O happens here.

use std::collections::{BTreeSet, HashMap};

use ringbus_ipc::clock::NEVER;
use ringbus_ipc::socket::PeerCredentials;

use super::quotas::Quotas;
use super::registry::{Conn, Registry};
use super::routing;
use super::watches::{MAX_WATCHES, Watches};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::{ClientId, Peer};
use crate::name;
use crate::policy::{Action, Charter, Policy};
use crate::protocol::{
    Address, Change, FIRST_SUBSCRIPTION, FromSupervisor, LinkTerms, Order, Report, Standing,
    ToSupervisor,
};

/// How long the endpoints of an earlier supervisor get to come back before a name counts as absent.
pub(super) const SETTLING_TIME: u64 = 500_000_000;
/// How long a connection may stay silent before its first message.
pub(super) const GREETING_TIME: u64 = 10_000_000_000;

#[derive(Debug)]
pub(super) enum Input {
    Connected(Conn, PeerCredentials),
    Message(Conn, ToSupervisor),
    Disconnected(Conn),
    /// The shell could not carry out an [`Effect::Link`].
    LinkFailed {
        opener: ClientId,
        acceptor: ClientId,
    },
    /// A policy that has been checked.
    Policy(Policy),
    /// The time that [`State::next_timer`] gave has come.
    Timer,
}

#[derive(Debug, PartialEq)]
pub(super) enum Effect {
    Send(Conn, FromSupervisor),
    /// Make a socket pair, and send one end to each.
    Link {
        opener: (Conn, Peer),
        acceptor: (Conn, Peer),
        terms: LinkTerms,
    },
    /// Publish how much shared memory this endpoint may have.
    Allow(Conn, u64),
    /// Read the counters, and send the status.
    Status(Conn),
    /// Send what is queued if that is possible at once, and close.
    Close(Conn),
}

#[derive(Debug)]
pub(super) struct State {
    charter: Charter,
    registry: Registry,
    watches: Watches,
    quotas: Quotas,
    /// Every connection. Its id counts only if the registry has it.
    peers: HashMap<Conn, Peer>,
    /// The connections that have said nothing yet, by when they will be closed.
    silent: BTreeSet<(u64, Conn)>,
    silent_until: HashMap<Conn, u64>,
    paused: BTreeSet<String>,
    settling_until: u64,
    last_serial: u64,
    effects: Vec<Effect>,
}

impl State {
    /// `succeeds` says that endpoints of an earlier supervisor may still be running.
    pub fn new(now: u64, charter: Charter, succeeds: bool) -> Self {
        Self {
            charter,
            registry: Registry::default(),
            watches: Watches::default(),
            quotas: Quotas::default(),
            peers: HashMap::new(),
            silent: BTreeSet::new(),
            silent_until: HashMap::new(),
            paused: BTreeSet::new(),
            settling_until: if succeeds { now + SETTLING_TIME } else { NEVER },
            last_serial: 0,
            effects: Vec::new(),
        }
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    pub fn paused(&self) -> &BTreeSet<String> {
        &self.paused
    }

    pub fn next_timer(&self) -> u64 {
        self.silent.first().map_or(NEVER, |first| first.0).min(self.settling_until)
    }

    pub fn handle(&mut self, now: u64, input: Input) -> Vec<Effect> {
        match input {
            Input::Connected(conn, credentials) => self.connected(now, conn, credentials),
            Input::Message(conn, message) => {
                if let Err(error) = self.message(conn, message) {
                    self.expel(conn, error);
                }
            }
            Input::Disconnected(conn) => self.disconnected(conn),
            Input::LinkFailed { opener, acceptor } => {
                self.quotas.closed(opener, acceptor);
                self.quotas.released(acceptor);
            }
            Input::Policy(policy) => self.adopt(policy),
            Input::Timer => self.timer(now),
        }
        std::mem::take(&mut self.effects)
    }

    fn send(&mut self, conn: Conn, message: FromSupervisor) {
        self.effects.push(Effect::Send(conn, message));
    }

    fn expel(&mut self, conn: Conn, error: Error) {
        self.send(conn, FromSupervisor::Refused(error.into()));
        self.effects.push(Effect::Close(conn));
        self.disconnected(conn);
    }

    fn connected(&mut self, now: u64, conn: Conn, credentials: PeerCredentials) {
        // Serials follow the clock, so that no later supervisor hands out one of ours.
        self.last_serial = (self.last_serial + 1).max(now / 1000);
        let PeerCredentials { pid, uid, gid, groups } = credentials;
        let peer = Peer { id: ClientId { uid, serial: self.last_serial }, pid, gid, groups };
        if let Err(error) = self.charter.may_connect(&peer) {
            return self.expel(conn, error);
        }
        self.peers.insert(conn, peer);
        self.silent.insert((now + GREETING_TIME, conn));
        self.silent_until.insert(conn, now + GREETING_TIME);
    }

    fn heard(&mut self, conn: Conn) {
        if let Some(time) = self.silent_until.remove(&conn) {
            self.silent.remove(&(time, conn));
        }
    }

    /// The endpoint on this connection, once it has said hello.
    fn client(&self, conn: Conn) -> Option<ClientId> {
        let id = self.peers.get(&conn)?.id;
        self.registry.member(id).is_some_and(|member| member.conn == conn).then_some(id)
    }

    fn disconnected(&mut self, conn: Conn) {
        self.heard(conn);
        for address in self.watches.addresses_of(conn) {
            self.rewatch(&address, |watches| watches.remove(conn, &address));
        }
        if let Some(client) = self.client(conn) {
            self.withdraw_all(client);
            let member = self.registry.member(client);
            let ids: Vec<u32> =
                member.iter().flat_map(|m| m.subscriptions.keys().copied()).collect();
            ids.into_iter().for_each(|id| self.unsubscribe(client, id));
            self.listen(client, false);
            self.outdate(&Address::Client(client));
            self.registry.leave(client);
            self.quotas.leave(client);
            self.share_memory(client.uid);
        }
        self.peers.remove(&conn);
    }

    /// An error here ends the connection.
    fn message(&mut self, conn: Conn, message: ToSupervisor) -> Result<()> {
        let Some(peer) = self.peers.get(&conn).cloned() else { return Ok(()) };
        self.heard(conn);
        match (message, self.client(conn)) {
            (ToSupervisor::Order(order), _) => {
                if let Err(error) = self.order(conn, &peer, order) {
                    self.send(conn, FromSupervisor::Report(Err(error.into())));
                }
            }
            (ToSupervisor::Hello { resume, name, accepted, .. }, None) => {
                self.hello(conn, peer, resume, name, accepted)?;
            }
            (ToSupervisor::Hello { .. }, Some(_)) | (_, None) => {
                return Err(Error::new(ErrorKind::Protocol, "hello must come first, and once"));
            }
            (ToSupervisor::Sheet | ToSupervisor::Overrun { .. } | ToSupervisor::Recovered, _) => {}
            (ToSupervisor::Change(number, change), _) => {
                let result = self.change(&peer, change).map_err(Into::into);
                self.send(conn, FromSupervisor::Done(number, result));
            }
            (ToSupervisor::Resolve { route, address }, _) => {
                self.resolve(conn, &peer, route, &address)?
            }
            (ToSupervisor::Forget(address), _) => {
                self.rewatch(&address, |watches| watches.remove(conn, &address));
            }
            (ToSupervisor::Opened(_), _) if self.quotas.opened_by(peer.id) >= MAX_WATCHES => {
                return Err(Error::new(ErrorKind::Protocol, "the endpoint claims too many links"));
            }
            (ToSupervisor::Opened(acceptor), _) => self.quotas.opened(peer.id, acceptor),
            (ToSupervisor::Closed(acceptor), _) => self.quotas.closed(peer.id, acceptor),
            (ToSupervisor::Released, _) => self.quotas.released(peer.id),
            (ToSupervisor::Memory(bytes), _) => {
                self.quotas.set_memory(peer.id, bytes);
                self.share_memory(peer.uid());
            }
        }
        Ok(())
    }

    fn hello(
        &mut self,
        conn: Conn,
        mut peer: Peer,
        resume: Option<ClientId>,
        name: Option<String>,
        accepted: u32,
    ) -> Result<()> {
        name.iter().try_for_each(|name| name::check("client", name))?;
        // An id from the future could collide with one that is yet to be handed out.
        if let Some(id) = resume.filter(|id| id.uid == peer.uid() && id.serial < peer.id.serial) {
            if let Some(earlier) = self.registry.member(id).map(|member| member.conn) {
                let reason = "the endpoint has connected again";
                self.expel(earlier, Error::new(ErrorKind::Protocol, reason));
            }
            peer.id = id;
        }
        if self.registry.member(peer.id).is_some() {
            return Err(Error::new(ErrorKind::Protocol, "another endpoint has claimed this id"));
        }
        self.peers.insert(conn, peer.clone());
        self.registry.join(conn, peer.clone(), name);
        self.quotas.join(peer.id, accepted as usize);
        let id = peer.id;
        self.send(conn, FromSupervisor::Welcome { you: peer, charter: self.charter.clone() });
        self.share_memory(id.uid);
        self.outdate(&Address::Client(id));
        Ok(())
    }

    fn change(&mut self, peer: &Peer, change: Change) -> Result<()> {
        match change {
            Change::Advertise { id, name } => {
                name::check("service", &name)?;
                self.charter.may(peer, Action::Advertise, &name)?;
                self.check_names(peer.id)?;
                self.withdraw(peer.id, id);
                self.registry.advertise(peer.id, id, &name);
                self.outdate(&Address::Service(name));
            }
            Change::Withdraw { id } => self.withdraw(peer.id, id),
            Change::WithdrawAll => self.withdraw_all(peer.id),
            Change::Subscribe { id, terms } => {
                if id < FIRST_SUBSCRIPTION {
                    return Err(Error::invalid("that number is kept for notices"));
                }
                routing::check_subscription(&self.charter, peer, &terms)?;
                self.check_names(peer.id)?;
                self.unsubscribe(peer.id, id);
                self.outdate_events(&terms.pattern);
                self.registry.subscribe(peer.id, id, terms);
            }
            Change::Unsubscribe { id } => self.unsubscribe(peer.id, id),
            Change::Listen(listens) => self.listen(peer.id, listens),
        }
        Ok(())
    }

    fn check_names(&self, client: ClientId) -> Result<()> {
        let most = self.charter.limits().max_names;
        let member = self.registry.member(client);
        if member.is_some_and(|m| m.services.len() + m.subscriptions.len() >= most) {
            let what = "the endpoint cannot have another service or subscription";
            return Err(Error::limit(what, "max_names", most));
        }
        Ok(())
    }

    fn withdraw(&mut self, client: ClientId, id: u32) {
        if let Some(service) = self.registry.withdraw(client, id) {
            self.outdate(&Address::Service(service));
        }
    }

    fn withdraw_all(&mut self, client: ClientId) {
        let member = self.registry.member(client);
        let ids: Vec<u32> = member.iter().flat_map(|m| m.services.keys().copied()).collect();
        ids.into_iter().for_each(|id| self.withdraw(client, id));
    }

    fn unsubscribe(&mut self, client: ClientId, id: u32) {
        if let Some(pattern) = self.registry.unsubscribe(client, id) {
            self.outdate_events(&pattern);
        }
    }

    fn listen(&mut self, client: ClientId, listens: bool) {
        let Some(member) = self.registry.member(client).filter(|m| m.listens != listens) else {
            return;
        };
        let by_name = Address::Clients(member.name.clone());
        self.registry.listen(client, listens);
        for address in [Address::Client(client), Address::Clients(None), by_name] {
            self.outdate(&address);
        }
    }

    fn outdate(&mut self, address: &Address) {
        for (conn, route) in self.watches.outdate(address) {
            self.send(conn, FromSupervisor::Stale { route });
        }
    }

    fn outdate_where(&mut self, affected: impl Fn(&Address) -> bool) {
        let addresses: Vec<_> = self.watches.addresses().filter(|a| affected(a)).cloned().collect();
        addresses.iter().for_each(|address| self.outdate(address));
    }

    fn outdate_events(&mut self, pattern: &str) {
        if name::has_wildcard(pattern) {
            self.outdate_where(
                |a| matches!(a, Address::Event(name) if name::matches(pattern, name)),
            );
        } else {
            self.outdate(&Address::Event(pattern.to_owned()));
        }
    }

    /// Changes who watches `address`, and tells them if that changes their share of its queue.
    fn rewatch(&mut self, address: &Address, change: impl FnOnce(&mut Watches)) {
        let before = routing::window(&self.charter, address, self.watches.watchers(address));
        change(&mut self.watches);
        if routing::window(&self.charter, address, self.watches.watchers(address)) != before {
            self.outdate(address);
        }
    }

    fn standing(&self, address: &Address) -> Standing {
        match address {
            Address::Service(name) if self.paused.contains(name) => Standing::Paused,
            _ if self.settling_until != NEVER => Standing::Settling,
            _ => Standing::Open,
        }
    }

    fn resolve(&mut self, conn: Conn, peer: &Peer, route: u32, address: &Address) -> Result<()> {
        if self.watches.count_of(conn) >= MAX_WATCHES {
            return Err(Error::new(ErrorKind::Protocol, "the endpoint keeps too many routes"));
        }
        self.rewatch(address, |watches| watches.add(conn, address));
        self.watches.mark_current(conn, address, route);
        let (standing, callers) = (self.standing(address), self.watches.watchers(address));
        let answer =
            routing::grant(&self.charter, &self.registry, peer, address, standing, callers);
        for target in answer.iter().flat_map(|grant| &grant.targets) {
            self.link(conn, peer, target.peer);
        }
        self.send(conn, FromSupervisor::Route { route, answer: answer.map_err(Into::into) });
        Ok(())
    }

    fn link(&mut self, conn: Conn, opener: &Peer, acceptor: ClientId) {
        let Some(member) = self.registry.member(acceptor) else { return };
        if self.quotas.is_linked(opener.id, acceptor) {
            return;
        }
        let limits = self.charter.limits();
        self.effects.push(match self.quotas.link(opener.id, acceptor, limits) {
            Ok(()) => Effect::Link {
                opener: (conn, opener.clone()),
                acceptor: (member.conn, member.peer.clone()),
                terms: LinkTerms {
                    notice_window: limits.notice_window,
                    window_bytes: limits.window_bytes,
                    memory: limits.link_memory,
                },
            },
            Err(error) => Effect::Send(conn, FromSupervisor::NoLink(acceptor, error.into())),
        });
    }

    fn share_memory(&mut self, uid: u32) {
        if self.charter.limits().memory_per_user.is_some() {
            self.publish_allowances(uid);
        }
    }

    fn publish_allowances(&mut self, uid: u32) {
        for (client, bytes) in self.quotas.allowances(uid, self.charter.limits().memory_per_user) {
            self.effects.extend(self.registry.member(client).map(|m| Effect::Allow(m.conn, bytes)));
        }
    }

    fn order(&mut self, conn: Conn, peer: &Peer, order: Order) -> Result<()> {
        self.charter.may_administer(peer)?;
        let (service, pause) = match order {
            Order::Status => {
                self.effects.push(Effect::Status(conn));
                return Ok(());
            }
            Order::Pause(service) => (service, true),
            Order::Resume(service) => (service, false),
        };
        if !self.paused.remove(&service) && self.registry.instances(&service).next().is_none() {
            return Err(routing::no_service(&service));
        }
        if pause {
            self.paused.insert(service.clone());
        }
        self.outdate(&Address::Service(service));
        self.send(conn, FromSupervisor::Report(Ok(Report::Done)));
        Ok(())
    }

    fn adopt(&mut self, policy: Policy) {
        self.charter.policy = policy;
        let peers: Vec<_> = self.peers.iter().map(|(&conn, peer)| (conn, peer.clone())).collect();
        for (conn, peer) in peers {
            if let Err(error) = self.charter.may_connect(&peer) {
                self.expel(conn, error);
            } else if self.client(conn).is_some() {
                self.send(conn, FromSupervisor::Charter(self.charter.clone()));
            }
        }
        self.outdate_where(|_| true);
        self.quotas.uids().into_iter().for_each(|uid| self.publish_allowances(uid));
    }

    fn timer(&mut self, now: u64) {
        if now >= self.settling_until {
            self.settling_until = NEVER;
            self.outdate_where(|_| true);
        }
        while let Some(&(_, conn)) = self.silent.first().filter(|first| first.0 <= now) {
            self.expel(conn, Error::new(ErrorKind::TimedOut, "the connection never said hello"));
        }
    }
}
