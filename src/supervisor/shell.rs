//! The supervisor's loop: turns what happens on its sockets into inputs, and carries out effects.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ringbus_ipc::clock::{self, NEVER};
use ringbus_ipc::poll::{Interest, Poller, Waker};

use super::home::Home;
use super::ports::Ports;
use super::registry::Conn;
use super::state::{Effect, Input, State};
use super::survey;
use crate::error::{Error, ErrorKind, Result};
use crate::policy::{Charter, Policy};
use crate::protocol::{FromSupervisor, Report};

const LISTENER: u64 = 0;
const WAKER: u64 = 1;
const FIRST_CONN: Conn = 2;
/// The messages read from one connection, or the connections accepted, before others get a turn.
const BUDGET: usize = 64;
/// How long to leave the system alone after it has run out of something.
const RESPITE: Duration = Duration::from_millis(50);

/// What another thread asks of the loop.
#[derive(Debug)]
pub(super) enum Command {
    Policy(Policy),
    Stop,
}

#[derive(Debug)]
pub(super) struct Shell {
    pub home: Home,
    state: State,
    ports: Ports,
    poller: Poller,
    waker: Arc<Waker>,
    commands: mpsc::Receiver<Command>,
    next_conn: Conn,
    /// Connections that may have more to read than epoll knows of.
    readable: BTreeSet<Conn>,
    listen_again_at: u64,
    /// Whether the last attempt to accept failed, so that one shortage is logged once.
    starved: bool,
}

impl Shell {
    pub fn new(
        home: Home,
        charter: Charter,
        waker: Arc<Waker>,
        commands: mpsc::Receiver<Command>,
    ) -> io::Result<Self> {
        let poller = Poller::new()?;
        poller.add(home.listener.as_fd(), LISTENER, Interest::READ)?;
        poller.add(waker.as_fd(), WAKER, Interest::READ)?;
        Ok(Self {
            state: State::new(clock::now(), charter, home.succeeds),
            home,
            ports: Ports::default(),
            poller,
            waker,
            commands,
            next_conn: FIRST_CONN,
            readable: BTreeSet::new(),
            listen_again_at: NEVER,
            starved: false,
        })
    }

    pub fn run(mut self) -> Result<()> {
        let mut ready = Vec::new();
        loop {
            let flushed = self.ports.flush(&self.poller, &mut self.readable);
            let retry = if flushed { NEVER } else { clock::after(RESPITE) };
            let timer = self.state.next_timer().min(self.listen_again_at).min(retry);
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
                    WAKER if !self.obey() => return Ok(()),
                    WAKER => {}
                    conn if event.hung_up && self.ports.is_full(conn) => self.disconnect(conn),
                    conn => _ = self.readable.insert(conn),
                }
            }
            std::mem::take(&mut self.readable).into_iter().for_each(|conn| self.read(conn));
            let now = clock::now();
            if now >= self.state.next_timer() {
                self.handle(Input::Timer);
            }
            if now >= self.listen_again_at {
                self.listen(NEVER);
            }
        }
    }

    /// Returns false when the loop is to end.
    fn obey(&mut self) -> bool {
        self.waker.reset();
        while let Ok(command) = self.commands.try_recv() {
            match command {
                Command::Policy(policy) => self.handle(Input::Policy(policy)),
                Command::Stop => {
                    if self.state.registry().members().next().is_none() {
                        self.home.leave_empty();
                    }
                    return false;
                }
            }
        }
        true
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
                Err(error) if error.kind() == ErrorKind::PeerDied => return self.disconnect(conn),
                Err(error) => return self.refuse(conn, error),
            }
        }
        self.readable.insert(conn);
    }

    fn refuse(&mut self, conn: Conn, error: Error) {
        tracing::warn!("closing a connection: {error}");
        _ = self.ports.send(conn, &FromSupervisor::Refused(error.into()));
        self.disconnect(conn);
    }

    fn disconnect(&mut self, conn: Conn) {
        self.ports.close(&self.poller, conn);
        self.handle(Input::Disconnected(conn));
    }

    fn handle(&mut self, input: Input) {
        for effect in self.state.handle(clock::now(), input) {
            match effect {
                Effect::Send(conn, message) => self.send(conn, &message),
                Effect::Link { opener, acceptor, terms } => {
                    let (conn, opener_id, acceptor_id) = (opener.0, opener.1.id, acceptor.1.id);
                    if let Err(error) = self.ports.link(opener, acceptor, terms) {
                        self.send(conn, &FromSupervisor::NoLink(acceptor_id, error.into()));
                        self.handle(Input::LinkFailed { opener: opener_id, acceptor: acceptor_id });
                    }
                }
                Effect::Allow(conn, bytes) => self.ports.allow(conn, bytes),
                Effect::Status(conn) => {
                    let status = Box::new(survey::status(&self.state, &self.ports));
                    self.send(conn, &FromSupervisor::Report(Ok(Report::Status(status))));
                }
                Effect::Close(conn) => self.ports.close(&self.poller, conn),
            }
        }
    }

    fn send(&mut self, conn: Conn, message: &FromSupervisor) {
        if let Err(error) = self.ports.send(conn, message) {
            self.refuse(conn, error);
        }
    }
}
