//! The actors' processes: starting them, signalling them and reading their journals.

use std::os::fd::AsFd;
use std::process::{Child, Command};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ringbus_ipc::clock;
use ringbus_ipc::fork::Fd;
use ringbus_ipc::segment::{Segment, View};
use ringbus_ipc::socket::{Attachment, Socket};
use tempfile::TempDir;

use crate::cast::{self, Role, SEATS};
use crate::checker::Checker;
use crate::journal::{self, Deed};
use crate::{Result, board};

/// How long the bus may take to come to rest before it counts as hung.
const WATCHDOG: Duration = Duration::from_secs(120);

pub struct Process {
    pub actor: u32,
    child: Child,
    cue: Socket,
    journal: Option<View>,
    read: u64,
    /// The last phase in which it has done what was asked.
    settled: Option<u64>,
    resume_at: Option<Instant>,
    /// It is the holder, and has the prober's call.
    pub is_holding: bool,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid() as i32), signal)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub struct Stage {
    pub seats: Vec<Process>,
    pub checker: Checker,
    /// For each holder whose death the prober saw, how long that took.
    pub delays: Vec<Duration>,
    /// When each holder was killed.
    killed_at: Vec<u64>,
    board: (Segment, Fd),
    phase: u64,
    /// What the actors are started with, besides their numbers.
    arguments: Vec<String>,
    directory: TempDir,
}

impl Stage {
    pub fn new(arguments: Vec<String>) -> Result<Self> {
        let (seats, checker, delays, killed_at) = Default::default();
        let (board, directory) = (Segment::create(board::SIZE)?, tempfile::tempdir()?);
        // Relaxed, here and in `start`: an actor is started after these stores.
        board.0.word(board::START).store(clock::now(), Relaxed);
        let mut stage =
            Self { seats, checker, delays, killed_at, board, phase: 0, arguments, directory };
        for actor in 0..SEATS.len() as u32 {
            let process = stage.start(actor)?;
            stage.seats.push(process);
        }
        Ok(stage)
    }

    fn start(&self, actor: u32) -> Result<Process> {
        let (seat, (board, board_fd)) = (cast::seat(actor), &self.board);
        board.word(board::occupant(seat)).store(actor.into(), Relaxed);
        board.word(board::cursor(seat)).store(0, Relaxed);
        let (near, far) = Socket::pair()?;
        let cue = Socket::from(near);
        cue.send(&[0], Some(board_fd.as_fd()))?;
        // The name under which this program was started may since have been given to another.
        let child = Command::new("/proc/self/exe")
            .args(&self.arguments)
            .arg(format!("--actor={actor}"))
            .env("RINGBUS_DIR", self.directory.path())
            .stdin(far.as_fd().try_clone_to_owned()?)
            .spawn()?;
        Ok(Process {
            actor,
            child,
            cue,
            journal: None,
            read: 0,
            settled: None,
            resume_at: None,
            is_holding: false,
        })
    }

    /// Kills the actor in `seat`, and starts the next.
    pub fn replace(&mut self, seat: usize) -> Result<()> {
        let Process { actor, child, .. } = &mut self.seats[seat];
        let actor = *actor;
        if seat == cast::HOLDER {
            self.killed_at.push(clock::now() - self.board.0.word(board::START).load(Relaxed));
        }
        child.kill()?;
        if child.wait()?.code().is_some() {
            return Err(format!("{} gave up", cast::name(actor)).into());
        }
        self.read(seat)?;
        self.checker.killed(actor);
        self.seats[seat] = self.start(actor + SEATS.len() as u32)?;
        Ok(())
    }

    pub fn stop(&mut self, seat: usize, time: Duration) -> Result<()> {
        self.seats[seat].resume_at = Some(Instant::now() + time);
        self.seats[seat].signal(Signal::SIGSTOP)
    }

    fn read(&mut self, seat: usize) -> Result<()> {
        let process = &mut self.seats[seat];
        if process.journal.is_none()
            && let Ok((_, Attachment::Fd(fd))) = process.cue.receive(&mut [0])
        {
            process.journal = Some(View::open(fd.as_fd(), journal::SIZE..=journal::SIZE)?);
        }
        let Some(journal) = &process.journal else { return Ok(()) };
        process.read = journal::read(journal, process.read, |deed, id| match deed {
            Deed::Settled => process.settled = Some(id.number),
            Deed::Holding => process.is_holding = true,
            Deed::Noticed => match self.killed_at.get(id.sender as usize / SEATS.len()) {
                Some(at) => self.delays.push(Duration::from_micros(id.number - at / 1000)),
                None => self.checker.violations.push("a live holder was reported dead".into()),
            },
            _ => self.checker.take(process.actor, deed, id),
        });
        // Release: pair "cursor", with `Actor::record`.
        self.board.0.word(board::cursor(seat)).store(process.read, Release);
        Ok(())
    }

    /// Lets a moment pass, reads the journals, and resumes the actors whose time has come.
    pub fn tend(&mut self) -> Result<()> {
        std::thread::sleep(Duration::from_millis(1));
        for seat in 0..self.seats.len() {
            self.read(seat)?;
            let process = &mut self.seats[seat];
            if let Some(status) = process.child.try_wait()? {
                return Err(format!("{} ended: {status}", cast::name(process.actor)).into());
            }
            if process.resume_at.take_if(|at| *at <= Instant::now()).is_some() {
                process.signal(Signal::SIGCONT)?;
            }
        }
        Ok(())
    }

    /// Moves to the next phase, and waits until the `awaited` have done what it asks.
    pub fn next_phase(&mut self, awaited: impl Fn(Role) -> bool) -> Result<()> {
        self.phase += 1;
        // Release: pair "phase", with `Actor::follow`.
        self.board.0.word(board::PHASE).store(self.phase, Release);
        // This fails only if earlier cues are still unread, and those do as well.
        self.seats.iter().for_each(|process| _ = process.cue.send(&[0], None));
        self.await_actors(|stage| {
            let is_late = |process: &&Process| {
                awaited(cast::role(process.actor)) && process.settled != Some(stage.phase)
            };
            stage.seats.iter().find(is_late)
        })
    }

    /// Waits until `late` finds no actor.
    pub fn await_actors(&mut self, late: impl Fn(&Self) -> Option<&Process>) -> Result<()> {
        let began = Instant::now();
        while let Some(late) = late(self) {
            if began.elapsed() > WATCHDOG {
                return Err(format!("{} hangs", cast::name(late.actor)).into());
            }
            self.tend()?;
        }
        Ok(())
    }
}
