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

use crate::body::{self, Id};
use crate::control::{self, Phase};
use crate::journal::{self, Kind};
use crate::roles::{self, Role};
use crate::{Plant, Result};

/// Longer than the driver waits for anything, so that a hang is reported as one.
const FOREVER: Duration = Duration::from_secs(3600);

struct Actor {
    number: u32,
    plant: Option<Plant>,
    control: View,
    journal: Segment,
    /// Readable when the phase has changed. Actors have no timers that could hide a lost wake-up.
    wakeup: Socket,
}

pub fn run(number: u32, seed: u64, plant: Option<Plant>) -> Result<()> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    let role = roles::role(number);
    if role == Role::Supervisor {
        return Ok(Supervisor::bind(ringbus::default_directory(), Policy::default())?.run()?);
    }
    let actor: &'static Actor = Box::leak(Box::new(Actor::new(number, plant)?));
    let builder = Builder::new().name(format!("{role:?}")).answer_timeout(FOREVER);
    let endpoint = builder.wait_for_supervisor(FOREVER).connect()?;
    let random = fastrand::Rng::with_seed(seed ^ u64::from(number) << 32);
    match role {
        Role::Client => client::run(actor, &endpoint, random),
        Role::Publisher | Role::OneWaySender => senders::publish(actor, &endpoint, random),
        Role::Prober => senders::probe(actor, &endpoint),
        _ => receivers::run(actor, &endpoint, random),
    }
}

impl Actor {
    /// Receives the control page and sends its journal, on the socket that is its standard input.
    fn new(number: u32, plant: Option<Plant>) -> Result<Self> {
        let wakeup = Socket::from(Fd::new(std::io::stdin().as_fd().try_clone_to_owned()?));
        let (_, Attachment::Fd(control)) = wakeup.receive(&mut [0])? else {
            return Err("an actor must be started by the driver".into());
        };
        let control = View::open(control.as_fd(), control::SIZE..=control::SIZE)?;
        let (journal, fd) = Segment::create(journal::SIZE)?;
        wakeup.send(&[0], Some(fd.as_fd()))?;
        Ok(Self {
            number,
            plant: plant.filter(|_| roles::is_never_killed(number)),
            control,
            journal,
            wakeup,
        })
    }

    fn record(&self, kind: Kind, id: Id) {
        // Acquire: pair "cursor", with `Processes::read`.
        let read = || self.control.acquire(control::cursor(roles::slot(self.number)));
        journal::write(&self.journal, read, kind, id);
    }

    fn id(&self, number: u64) -> Id {
        Id { sender: self.number, number }
    }

    fn current_actor(&self, slot: usize) -> u32 {
        self.control.load(control::current_actor(slot)) as u32
    }

    /// Runs `step` for ever, with the phase. It returns whether it has done what that asks.
    fn run_phases(
        &self,
        endpoint: &Endpoint,
        mut step: impl FnMut(Phase) -> Result<bool>,
    ) -> Result<()> {
        endpoint.watch(&self.wakeup, Interest::Read)?;
        let mut phase_done = None;
        loop {
            // Acquire: pair "phase", with `Processes::next_phase`.
            let phase = self.control.acquire(control::PHASE);
            if !step(Phase::of(phase))? {
                continue;
            }
            if phase_done.replace(phase) != Some(phase) {
                self.record(Kind::PhaseDone, self.id(phase));
            }
            if !endpoint.turn()?.ready().is_empty() {
                _ = self.wakeup.receive(&mut [0]);
            }
        }
    }

    fn fail(&self, why: impl std::fmt::Display) -> ! {
        eprintln!("{}: {why}", roles::name(self.number));
        std::process::exit(1)
    }

    fn read(&self, body: &[u8]) -> Id {
        body::read(body).unwrap_or_else(|| self.fail("a message is not whole"))
    }

    /// Fails the run unless a kill, a suspension or a cancellation can explain `error`.
    fn tolerate(&self, error: &Error) {
        use ErrorKind::{Cancelled, NoService, NoSupervisor, PeerDied, TimedOut};
        if !matches!(error.kind(), Cancelled | NoService | NoSupervisor | PeerDied | TimedOut) {
            self.fail(format_args!("{error:?}"));
        }
    }

    /// As `tolerate`, and sleeps briefly if `error` says that a process is being replaced.
    fn back_off(&self, error: &Error) {
        self.tolerate(error);
        if matches!(error.kind(), ErrorKind::NoService | ErrorKind::NoSupervisor) {
            std::thread::sleep(Duration::from_micros(500));
        }
    }
}
