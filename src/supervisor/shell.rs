//! The supervisor's loop: turns what happens on its sockets into inputs, and carries out effects.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::poll::{Interest, Poller, Waker};

use super::config::Config;
use super::home::Home;
use super::ledger::Ledger;
use super::ports::Ports;
use super::processes::{PROCESS_KEY, Processes};
use super::registry::Conn;
use super::state::{Effect, Input, Legacy, State};
use super::survey;
use super::switchboard::Output;
use super::totals::Totals;
use crate::error::{Error, ErrorKind, Result};
use crate::policy::Policy;
use crate::protocol::{FromSupervisor, Report};

const LISTENER: u64 = 0;
const WAKER: u64 = 1;
const FIRST_CONN: Conn = 2;
/// The messages read from one connection, or the connections accepted, before others get a turn.
const BUDGET: usize = 64;
/// How long to leave the system alone after it has run out of something.
const RESPITE: Duration = Duration::from_millis(50);

/// What the program that runs a supervisor adds to it. The methods run on the supervisor's thread,
/// which introduces no one meanwhile.
pub trait Hooks: Send {
    /// Gives the configuration for a reload.
    ///
    /// # Errors
    /// An error goes to whoever asked for the reload, which then changes nothing.
    fn reload(&mut self) -> Result<Config> {
        Err(Error::invalid("this supervisor was started without a configuration to reload"))
    }

    /// Called once, when every managed server has become ready or has failed to.
    fn ready(&mut self) {}

    /// Called once, when the bus starts to go down.
    fn closing(&mut self) {}
}

impl Hooks for () {}

/// What another thread asks of the loop.
#[derive(Debug)]
pub(super) enum Command {
    Policy(Box<Policy>),
    Reload,
    Down,
    Kill,
    Stop,
}

pub(super) struct Shell {
    /// First, so that the directory is free by the time a connection is seen to close.
    pub home: Home,
    pub hooks: Box<dyn Hooks>,
    state: State,
    /// What has come of the effects that are being carried out.
    inputs: VecDeque<Input>,
    ledger: Ledger,
    processes: Processes,
    ports: Ports,
    totals: Totals,
    poller: Poller,
    waker: Arc<Waker>,
    commands: mpsc::Receiver<Command>,
    next_conn: Conn,
    /// Connections that may have more to read than epoll knows of.
    readable: BTreeSet<Conn>,
    listen_again_at: u64,
    /// Whether the last attempt to accept failed, so that one shortage is logged once.
    starved: bool,
    finished: bool,
}

impl Shell {
    pub fn new(
        home: Home,
        config: Config,
        waker: Arc<Waker>,
        commands: mpsc::Receiver<Command>,
    ) -> io::Result<Self> {
        let poller = Poller::new()?;
        poller.add(home.listener.as_fd(), LISTENER, Interest::READ)?;
        poller.add(waker.as_fd(), WAKER, Interest::READ)?;
        let ledger = Ledger::open(&home.directory)?;
        let mut processes = Processes::new(home.directory.clone(), ledger.clone());
        let survivors = processes.adopt(&poller)?;
        let legacy = Legacy { endpoints: home.succeeds, survivors, memo: ledger.memo() };
        Ok(Self {
            state: State::new(clock::now(), nix::unistd::geteuid().as_raw(), config, legacy),
            home,
            hooks: Box::new(()),
            inputs: VecDeque::new(),
            ledger,
            processes,
            ports: Ports::default(),
            totals: Totals::default(),
            poller,
            waker,
            commands,
            next_conn: FIRST_CONN,
            readable: BTreeSet::new(),
            listen_again_at: NEVER,
            starved: false,
            finished: false,
        })
    }

    pub fn run(mut self) -> Result<()> {
        let mut ready = Vec::new();
        self.handle(Input::Timer);
        while !self.finished {
            let flushed = self.ports.flush(&self.poller, &mut self.readable);
            let retry = if flushed { NEVER } else { clock::after(RESPITE) };
            let timer = self.state.next_timer().min(self.listen_again_at).min(retry);
            let timer = timer.min(self.processes.next_timer());
            let timeout =
                if self.readable.is_empty() { clock::until(timer) } else { Some(Duration::ZERO) };
            match self.poller.wait(timeout, &mut ready) {
                Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                    return Err(Error::system("wait on the bus's sockets", cause));
                }
                _ => {}
            }
            for event in ready.drain(..) {
                match event.key {
                    LISTENER => self.accept(),
                    WAKER => self.obey(),
                    key if key & PROCESS_KEY != 0 => {
                        if let Some((serial, exit)) = self.processes.ready(&self.poller, key) {
                            self.handle(Input::Exited(serial, exit));
                        }
                    }
                    conn if event.hung_up && self.ports.is_full(conn) => self.disconnect(conn),
                    conn => _ = self.readable.insert(conn),
                }
            }
            std::mem::take(&mut self.readable).into_iter().for_each(|conn| self.read(conn));
            let now = clock::now();
            for (serial, exit) in self.processes.tend(&self.poller, now) {
                self.handle(Input::Exited(serial, exit));
            }
            if now >= self.state.next_timer() {
                self.handle(Input::Timer);
            }
            if now >= self.listen_again_at {
                self.listen(NEVER);
            }
        }
        self.ports.flush(&self.poller, &mut self.readable);
        if self.state.switchboard.registry().members().next().is_none() {
            self.home.leave_empty();
        }
        Ok(())
    }

    fn obey(&mut self) {
        self.waker.reset();
        while let Ok(command) = self.commands.try_recv() {
            match command {
                Command::Policy(policy) => self.handle(Input::Policy(*policy)),
                Command::Down => self.handle(Input::Down),
                Command::Kill => self.handle(Input::Kill),
                Command::Reload => {
                    let input = self.reload(None);
                    self.handle(input);
                }
                Command::Stop => return self.finished = true,
            }
        }
    }

    fn reload(&mut self, conn: Option<Conn>) -> Input {
        let config = self.hooks.reload().and_then(|config| config.check().map(|()| config));
        Input::Reloaded(conn, config)
    }

    /// Stops accepting until `again_at`, or with `NEVER` starts again.
    fn listen(&mut self, again_at: u64) {
        self.listen_again_at = again_at;
        let interest = Interest { read: again_at == NEVER, ..Interest::READ };
        _ = self.poller.modify(self.home.listener.as_fd().as_raw_fd(), LISTENER, interest);
    }

    fn accept(&mut self) {
        for _ in 0..BUDGET {
            let conn = self.next_conn;
            self.next_conn += 1;
            let accepted = self.home.listener.accept().and_then(|socket| {
                let credentials = socket.peer()?;
                self.ports.add(&self.poller, conn, socket).map(|()| credentials)
            });
            match accepted {
                Ok(credentials) => self.handle(Input::Connected(conn, credentials)),
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    return self.starved = false;
                }
                Err(cause) => {
                    if !std::mem::replace(&mut self.starved, true) {
                        tracing::warn!("cannot accept connections for now: {cause}");
                    }
                    return self.listen(clock::after(RESPITE));
                }
            }
        }
    }

    fn read(&mut self, conn: Conn) {
        for _ in 0..BUDGET {
            match self.ports.receive(conn) {
                Ok(Some(message)) => self.handle(Input::Message(conn, message)),
                Ok(None) => return,
                Err(error) => {
                    if error.kind() != ErrorKind::PeerDied {
                        self.refuse(conn, error);
                    }
                    return self.disconnect(conn);
                }
            }
        }
        self.readable.insert(conn);
    }

    fn refuse(&mut self, conn: Conn, error: Error) {
        tracing::warn!("closing a connection: {error}");
        _ = self.ports.send(conn, &FromSupervisor::Refused(error.into()));
        self.ports.close(&self.poller, conn);
    }

    fn disconnect(&mut self, conn: Conn) {
        self.ports.close(&self.poller, conn);
        self.handle(Input::Disconnected(conn));
    }

    fn handle(&mut self, input: Input) {
        self.inputs.push_back(input);
        while let Some(input) = self.inputs.pop_front().filter(|_| !self.finished) {
            let effects = self.state.handle(clock::now(), input);
            // First, so that a new instance's counters are known before anyone can call it.
            let turnover = self.state.switchboard.take_turnover();
            self.totals.follow(turnover, self.state.switchboard.registry(), &self.ports);
            for effect in effects {
                self.carry_out(effect);
            }
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Port(Output::Send(conn, message)) => self.send(conn, &message),
            Effect::Port(Output::Link { opener, acceptor, terms }) => {
                let (conn, ids) = (opener.0, (opener.1.id, acceptor.1.id));
                if let Err(error) = self.ports.link(opener, acceptor, terms) {
                    self.send(conn, &FromSupervisor::NoLink(ids.1, error.into()));
                    self.inputs.push_back(Input::LinkFailed { opener: ids.0, acceptor: ids.1 });
                }
            }
            Effect::Port(Output::Allow(conn, bytes)) => self.ports.allow(conn, bytes),
            Effect::Port(Output::Close(conn)) => self.ports.close(&self.poller, conn),
            Effect::Status(conn) => {
                let Self { state, ports, totals, .. } = self;
                let status = Box::new(survey::status(clock::now(), state, ports, totals));
                self.send(conn, &FromSupervisor::Report(Ok(Report::Status(status))));
            }
            Effect::Relay { from, to, report } => {
                self.ports.relay(from, to, &FromSupervisor::Report(Ok(report)));
            }
            Effect::Sample => {
                let loads = survey::loads(self.state.switchboard.registry(), &self.ports);
                self.inputs.push_back(Input::Loads(loads));
            }
            Effect::Reload(conn) => {
                let input = self.reload(conn);
                self.inputs.push_back(input);
            }
            Effect::Start(serial, server) => {
                self.inputs.push_back(match self.processes.start(&self.poller, serial, &server) {
                    Ok((pid, badge)) => Input::Started(serial, pid, badge),
                    Err(exit) => Input::Exited(serial, exit),
                });
            }
            Effect::Signal(serial, signal) => self.processes.signal(serial, signal),
            Effect::Remember(memo) => {
                if let Err(cause) = self.ledger.remember(&memo) {
                    tracing::warn!("cannot write to {:?}: {cause}", self.ledger.folder);
                }
            }
            Effect::Note(text) => tracing::info!("{text}"),
            Effect::Warn(text) => tracing::warn!("{text}"),
            Effect::Ready => self.hooks.ready(),
            Effect::Closing => self.hooks.closing(),
            Effect::Finished => {
                self.ledger.close();
                self.finished = true;
            }
        }
    }

    fn send(&mut self, conn: Conn, message: &FromSupervisor) {
        if let Err(error) = self.ports.send(conn, message) {
            self.refuse(conn, error);
            self.inputs.push_back(Input::Disconnected(conn));
        }
    }
}
