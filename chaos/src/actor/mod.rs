//! One process of the run. It exits only if it sees something that no fault can explain.

mod client;
mod receivers;
mod senders;

use std::os::fd::AsFd;
use std::time::Duration;

use nix::sys::signal::Signal;
use ringbus::supervisor::{Policy, Supervisor};
use ringbus::{Builder, Endpoint, Error, ErrorKind, Interest};
use ringbus_ipc::fork::Fd;
use ringbus_ipc::segment::{Segment, View};
use ringbus_ipc::socket::{Attachment, Socket};

use crate::board::{self, Phase};
use crate::body::{self, Id};
use crate::cast::{self, Role};
use crate::journal::{self, Deed};
use crate::{Plant, Result};

/// Longer than the conductor waits for anything, so that a hang is reported as one.
const FOREVER: Duration = Duration::from_secs(3600);

struct Actor {
    number: u32,
    plant: Option<Plant>,
    board: View,
    journal: Segment,
    /// Readable when the phase has changed. Actors have no timers that could hide a lost wake-up.
    cue: Socket,
}

pub fn play(number: u32, seed: u64, plant: Option<Plant>) -> Result<()> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    let role = cast::role(number);
    if role == Role::Supervisor {
        return Ok(Supervisor::bind(ringbus::default_directory(), Policy::default())?.run()?);
    }
    let actor: &'static Actor = Box::leak(Box::new(Actor::new(number, plant)?));
    let builder = Builder::new().name(format!("{role:?}")).answer_timeout(FOREVER);
    let endpoint = builder.wait_for_supervisor(FOREVER).connect()?;
    let random = fastrand::Rng::with_seed(seed ^ u64::from(number) << 32);
    match role {
        Role::Client => client::play(actor, &endpoint, random),
        Role::Publisher | Role::Feeder => senders::publish(actor, &endpoint, random),
        Role::Prober => senders::probe(actor, &endpoint),
        _ => receivers::play(actor, &endpoint, random),
    }
}

impl Actor {
    /// Trades its journal for the board, on the socket that is its standard input.
    fn new(number: u32, plant: Option<Plant>) -> Result<Self> {
        let cue = Socket::from(Fd::new(std::io::stdin().as_fd().try_clone_to_owned()?));
        let (_, Attachment::Fd(board)) = cue.receive(&mut [0])? else {
            return Err("an actor must be started by the conductor".into());
        };
        let board = View::open(board.as_fd(), board::SIZE..=board::SIZE)?;
        let (journal, fd) = Segment::create(journal::SIZE)?;
        cue.send(&[0], Some(fd.as_fd()))?;
        Ok(Self { number, plant: plant.filter(|_| cast::is_spared(number)), board, journal, cue })
    }

    fn record(&self, deed: Deed, id: Id) {
        // Acquire: pair "cursor", with `Stage::read`.
        let read = || self.board.acquire(board::cursor(cast::seat(self.number)));
        journal::write(&self.journal, read, deed, id);
    }

    fn id(&self, number: u64) -> Id {
        Id { sender: self.number, number }
    }

    fn occupant(&self, seat: usize) -> u32 {
        self.board.load(board::occupant(seat)) as u32
    }

    /// Runs `step` for ever, with the phase. It returns whether it has done what that asks.
    fn follow(
        &self,
        endpoint: &Endpoint,
        mut step: impl FnMut(Phase) -> Result<bool>,
    ) -> Result<()> {
        endpoint.watch(&self.cue, Interest::Read)?;
        let mut settled = None;
        loop {
            // Acquire: pair "phase", with `Stage::next_phase`.
            let phase = self.board.acquire(board::PHASE);
            if !step(Phase::of(phase))? {
                continue;
            }
            if settled.replace(phase) != Some(phase) {
                self.record(Deed::Settled, self.id(phase));
            }
            if !endpoint.turn()?.ready().is_empty() {
                _ = self.cue.receive(&mut [0]);
            }
        }
    }

    fn give_up(&self, why: impl std::fmt::Display) -> ! {
        eprintln!("{}: {why}", cast::name(self.number));
        std::process::exit(1)
    }

    fn read(&self, body: &[u8]) -> Id {
        body::read(body).unwrap_or_else(|| self.give_up("a message is not whole"))
    }

    /// Gives up unless a kill, a stop or the other side's choice can explain `error`.
    fn excuse(&self, error: &Error) {
        use ErrorKind::{Cancelled, NoService, NoSupervisor, PeerDied, TimedOut};
        if !matches!(error.kind(), Cancelled | NoService | NoSupervisor | PeerDied | TimedOut) {
            self.give_up(format_args!("{error:?}"));
        }
    }

    /// Gives a process that is being replaced a moment, if `error` says that one is.
    fn bear(&self, error: &Error) {
        self.excuse(error);
        if matches!(error.kind(), ErrorKind::NoService | ErrorKind::NoSupervisor) {
            std::thread::sleep(Duration::from_micros(500));
        }
    }
}
