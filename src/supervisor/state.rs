//! The supervisor's decisions: inputs and the time go in, effects come out. No I/O happens here.
//!
//! The switchboard knows the endpoints and the fleet knows the managed processes. This joins the
//! two, and takes the operator's orders.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use ringbus_ipc::process::Signal;
use ringbus_ipc::socket::PeerCredentials;
use serde::{Deserialize, Serialize};

use super::config::{Config, Server};
use super::fleet::{self, Deed, Exit, Fleet, Load, Serial, ServerMemo, Survivor};
use super::registry::Conn;
use super::routing;
use super::switchboard::{Output, Switchboard};
use super::traces::Traces;
use crate::error::{Refusal, Result};
use crate::identity::ClientId;
use crate::policy::{BusPolicy, Policy};
use crate::protocol::{Address, Badge, FromSupervisor, Order, Report, ToSupervisor};

#[derive(Debug)]
pub(super) enum Input {
    Connected(Conn, PeerCredentials),
    Message(Conn, ToSupervisor),
    Disconnected(Conn),
    /// The shell could not carry out an [`Output::Link`].
    LinkFailed {
        opener: ClientId,
        acceptor: ClientId,
    },
    /// A policy that has been checked.
    Policy(Policy),
    /// Answers [`Effect::Reload`], with a configuration that has been checked.
    Reloaded(Option<Conn>, Result<Config>),
    /// Answers [`Effect::Start`], with the process's number, unless `Exited` does.
    Started(Serial, u32, Badge),
    Exited(Serial, Exit),
    /// Answers [`Effect::Sample`].
    Loads(HashMap<ClientId, Load>),
    /// Drain the managed servers, and finish.
    Down,
    /// Kill them, and finish.
    Kill,
    /// The time that [`State::next_timer`] gave has come, or the supervisor has just started.
    Timer,
}

#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "nearly every effect is the large one")]
pub(super) enum Effect {
    Port(Output),
    /// Read the counters, and send the status.
    Status(Conn),
    /// Send a report with the descriptor that came in the last message of `from`.
    Relay {
        from: Conn,
        to: Conn,
        report: Report,
    },
    /// Read the configuration again.
    Reload(Option<Conn>),
    Start(Serial, Arc<Server>),
    Signal(Serial, Signal),
    /// Read the counters.
    Sample,
    /// Keep this for the next supervisor, in case this one dies.
    Remember(Memo),
    Note(String),
    Warn(String),
    Ready,
    Closing,
    Finished,
}

/// What operators have asked for, and what has been learnt, that no endpoint would say again.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Memo {
    paused: BTreeSet<String>,
    servers: BTreeMap<String, ServerMemo>,
}

/// What an earlier supervisor has left behind.
#[derive(Debug, Default)]
pub(super) struct Legacy {
    /// Whether its endpoints may still be running.
    pub endpoints: bool,
    pub survivors: Vec<Survivor>,
    pub memo: Memo,
}

#[derive(Debug)]
pub(super) struct State {
    pub switchboard: Switchboard,
    pub fleet: Fleet,
    traces: Traces,
    /// Whether the fleet has been told something since it last acted.
    stirred: bool,
    /// Those who have ordered the bus down, and wait for it.
    mourners: Vec<Conn>,
    effects: Vec<Effect>,
}

impl State {
    pub fn new(now: u64, owner: u32, config: Config, legacy: Legacy) -> Self {
        let policy = BusPolicy { owner, settings: config.policy };
        Self {
            switchboard: Switchboard::new(now, policy, legacy.endpoints, legacy.memo.paused),
            fleet: Fleet::new(now, config.servers, legacy.survivors, legacy.memo.servers),
            traces: Traces::default(),
            stirred: false,
            mourners: Vec::new(),
            effects: Vec::new(),
        }
    }

    pub fn next_timer(&self) -> u64 {
        self.switchboard.next_timer().min(self.fleet.next_timer())
    }

    pub fn handle(&mut self, now: u64, input: Input) -> Vec<Effect> {
        self.stirred = !matches!(input, Input::Connected(..) | Input::Message(..));
        let Self { switchboard, fleet, .. } = self;
        match input {
            Input::Connected(conn, credentials) => switchboard.connected(now, conn, credentials),
            Input::Message(conn, ToSupervisor::Order(order)) => {
                if let Err(error) = self.order(now, conn, order) {
                    self.report(conn, Err(error.into()));
                }
            }
            Input::Message(from, ToSupervisor::Journal { service, reader: to, next }) => {
                let report = self.traces.answered(to, (from, service), next);
                self.effects.extend(report.map(|report| Effect::Relay { from, to, report }));
            }
            Input::Message(conn, message) => {
                if let ToSupervisor::Resolve { address: Address::Service(service), .. } = &message {
                    self.stirred = fleet.called(now, switchboard.registry(), service);
                }
                switchboard.message(conn, message, &|service| fleet.expects(service));
            }
            Input::Disconnected(conn) => switchboard.disconnected(conn),
            Input::LinkFailed { opener, acceptor } => switchboard.link_failed(opener, acceptor),
            Input::Policy(policy) => switchboard.set_policy(policy),
            Input::Reloaded(conn, config) => self.reloaded(now, conn, config),
            Input::Started(serial, pid, badge) => fleet.started(serial, pid, badge),
            Input::Exited(serial, exit) => fleet.exited(now, switchboard.registry(), serial, exit),
            Input::Loads(loads) => fleet.sample(now, switchboard.registry(), &loads),
            Input::Down => self.close(),
            Input::Kill => {
                fleet.kill(now, switchboard.registry());
                self.close();
            }
            Input::Timer => switchboard.timer(now),
        }
        for (from, news) in self.switchboard.take_news() {
            self.fleet.hear(now, self.switchboard.registry(), from, news);
            self.stirred = true;
        }
        if self.stirred {
            self.settle(now);
        }
        self.traces.follow(&mut self.switchboard);
        // Messages go first: one of the other effects may end the supervisor.
        let outputs = self.switchboard.take_outputs().into_iter().map(Effect::Port);
        outputs.chain(self.effects.drain(..)).collect()
    }

    fn report(&mut self, conn: Conn, report: Result<Report, Refusal>) {
        self.switchboard.send(conn, FromSupervisor::Report(report));
    }

    fn remember(&mut self) {
        let memo = Memo { paused: self.switchboard.paused().clone(), servers: self.fleet.memo() };
        self.effects.push(Effect::Remember(memo));
    }

    fn order(&mut self, now: u64, conn: Conn, order: Order) -> Result<()> {
        let uid = self.switchboard.administrator(conn)?;
        let registry = self.switchboard.registry();
        let mut report = Report::Begun;
        let what = match order {
            Order::Status => {
                self.effects.push(Effect::Status(conn));
                return Ok(());
            }
            Order::Down => {
                self.mourners.push(conn);
                self.close();
                "the bus down".into()
            }
            Order::Pause(ref service) | Order::Resume(ref service) => {
                let pause = matches!(order, Order::Pause(_));
                self.switchboard.pause(service, pause, self.fleet.expects(service))?;
                self.remember();
                report = Report::Done;
                format!("{service:?} {}", if pause { "paused" } else { "resumed" })
            }
            Order::Trace(service) => {
                if registry.instances(&service).next().is_none() && !self.fleet.expects(&service) {
                    return Err(routing::no_service(&service));
                }
                self.traces.begin(&mut self.switchboard, conn, service.clone());
                report = Report::Done;
                format!("{service:?} traced")
            }
            _ if self.fleet.is_closing() => return Err(fleet::going_down()),
            Order::Reload => {
                self.effects.push(Effect::Reload(Some(conn)));
                "a reload".into()
            }
            Order::Scale(server, size) => {
                self.fleet.scale(now, registry, &server, size)?;
                self.fleet.await_rest(conn, Some(server.clone()));
                format!("{server:?} scaled to {size}")
            }
            Order::Restart(server) => {
                self.fleet.restart(now, registry, &server)?;
                self.fleet.await_rest(conn, Some(server.clone()));
                format!("{server:?} restarted")
            }
        };
        self.effects.insert(0, Effect::Note(format!("user {uid} orders {what}")));
        self.report(conn, Ok(report));
        self.stirred = true;
        Ok(())
    }

    fn reloaded(&mut self, now: u64, conn: Option<Conn>, config: Result<Config>) {
        match if self.fleet.is_closing() { Err(fleet::going_down()) } else { config } {
            Ok(Config { policy, servers }) => {
                self.effects.push(Effect::Note("the configuration is reloaded".into()));
                self.switchboard.set_policy(policy);
                self.fleet.configure(now, self.switchboard.registry(), servers);
                conn.into_iter().for_each(|conn| self.fleet.await_rest(conn, None));
            }
            Err(error) => {
                self.effects.push(Effect::Warn(format!("the reload has changed nothing: {error}")));
                conn.into_iter().for_each(|conn| self.report(conn, Err(error.clone().into())));
            }
        }
    }

    fn close(&mut self) {
        if !self.fleet.is_closing() {
            self.fleet.close();
            self.effects.push(Effect::Closing);
        }
    }

    fn settle(&mut self, now: u64) {
        let (registry, quotas) = (self.switchboard.registry(), self.switchboard.quotas());
        for deed in self.fleet.settle(now, registry, quotas) {
            match deed {
                Deed::Drain(client) => self.switchboard.drain(client),
                Deed::Outdate(address) => self.switchboard.outdate(&address),
                Deed::Answer(conn, result) => self.report(conn, result.map(|()| Report::Done)),
                Deed::Remember => self.remember(),
                Deed::Start(serial, server) => self.effects.push(Effect::Start(serial, server)),
                Deed::Signal(serial, signal) => self.effects.push(Effect::Signal(serial, signal)),
                Deed::Sample => self.effects.push(Effect::Sample),
                Deed::Note(text) => self.effects.push(Effect::Note(text)),
                Deed::Warn(text) => self.effects.push(Effect::Warn(text)),
                Deed::Ready => self.effects.push(Effect::Ready),
                Deed::Finished => {
                    for conn in std::mem::take(&mut self.mourners) {
                        self.report(conn, Ok(Report::Done));
                    }
                    self.effects.push(Effect::Finished);
                }
            }
        }
        self.switchboard.release_held(&|service| self.fleet.expects(service));
    }
}
