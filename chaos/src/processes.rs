//! The actors' processes: starting them, signalling them and reading their journals.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ringbus_ipc::clock;
use ringbus_ipc::fork::Fd;
use ringbus_ipc::segment::{Segment, View};
use ringbus_ipc::socket::{Attachment, Socket};
use tempfile::TempDir;

use crate::checker::Checker;
use crate::journal::{self, Kind};
use crate::roles::{self, Role, SLOTS};
use crate::{Options, Result, control};

/// How long the bus may take to come to rest before it counts as hung.
const WATCHDOG: Duration = Duration::from_secs(120);
/// The exit code of a service of the command whose supervisor was killed while it was registering.
const NO_SUPERVISOR: i32 = 3;

pub struct Process {
    pub actor: u32,
    child: Child,
    wakeup: Socket,
    journal: Option<View>,
    read: u64,
    /// The last phase in which it has done what was asked.
    phase_done: Option<u64>,
    resume_at: Option<Instant>,
    /// It is the holder, and has the prober's call.
    pub is_holding: bool,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    fn lost_its_supervisor(&self, status: ExitStatus) -> bool {
        roles::role(self.actor).is_command() && status.code() == Some(NO_SUPERVISOR)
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

pub struct Processes {
    pub slots: Vec<Process>,
    pub checker: Checker,
    /// For each holder whose death the prober saw, how long that took.
    pub delays: Vec<Duration>,
    /// When each holder was killed.
    killed_at: Vec<u64>,
    control: (Segment, Fd),
    phase: u64,
    options: Options,
    directory: TempDir,
}

impl Processes {
    pub fn new(options: Options) -> Result<Self> {
        let (slots, checker, delays, killed_at) = Default::default();
        let (control, directory) = (Segment::create(control::SIZE)?, tempfile::tempdir()?);
        // Relaxed, here and in `start`: an actor is started after these stores.
        control.0.word(control::START).store(clock::now(), Relaxed);
        let count = match (&options.ringbus, &options.released) {
            (None, _) => roles::QUEUE,
            (Some(_), Some(_)) => roles::RETAIN,
            (Some(_), None) => SLOTS.len(),
        };
        let mut processes =
            Self { slots, checker, delays, killed_at, control, phase: 0, options, directory };
        if processes.options.descriptors.is_some() {
            processes.checker.runs.allow_for_shortages();
        }
        for actor in 0..count as u32 {
            let process = processes.start(actor)?;
            processes.slots.push(process);
        }
        Ok(processes)
    }

    fn start(&self, actor: u32) -> Result<Process> {
        let (slot, (control, control_fd)) = (roles::slot(actor), &self.control);
        control.word(control::current_actor(slot)).store(actor.into(), Relaxed);
        control.word(control::cursor(slot)).store(0, Relaxed);
        let (near, far) = Socket::pair()?;
        let wakeup = Socket::from(near);
        wakeup.send(&[0], Some(control_fd.as_fd()))?;
        let released = self.options.released_program(actor, "ringbus-chaos");
        // Not by its path, because a build may have replaced that file.
        let program = released.unwrap_or_else(|| "/proc/self/exe".into());
        let child = Command::new(&program)
            .args(arguments(&self.options))
            .arg(format!("--actor={actor}"))
            .env("RINGBUS_DIR", self.directory.path())
            .stdin(far.as_fd().try_clone_to_owned()?)
            .spawn()
            .map_err(|cause| format!("cannot run {program:?}: {cause}"))?;
        Ok(Process {
            actor,
            child,
            wakeup,
            journal: None,
            read: 0,
            phase_done: None,
            resume_at: None,
            is_holding: false,
        })
    }

    /// Kills the actor in `slot`, and starts the next.
    pub fn replace(&mut self, slot: usize) -> Result<()> {
        if SLOTS[slot].role == Role::Supervisor {
            self.read_all()?;
            let before = self.checker.runs.progress();
            self.kill(slot)?;
            self.read_all()?;
            self.checker.runs.supervisor_died(&before);
        } else {
            self.kill(slot)?;
        }
        self.slots[slot] = self.start(self.slots[slot].actor + SLOTS.len() as u32)?;
        Ok(())
    }

    fn kill(&mut self, slot: usize) -> Result<()> {
        let process = &mut self.slots[slot];
        let actor = process.actor;
        if slot == roles::HOLDER {
            self.killed_at.push(clock::now() - self.control.0.word(control::START).load(Relaxed));
        }
        process.child.kill()?;
        let status = process.child.wait()?;
        if status.signal() != Some(Signal::SIGKILL as i32) && !process.lost_its_supervisor(status) {
            return Err(format!("{} ended: {status}", roles::name(actor)).into());
        }
        self.read(slot)?;
        self.checker.killed(actor);
        Ok(())
    }

    pub fn suspend(&mut self, slot: usize, time: Duration) -> Result<()> {
        self.slots[slot].resume_at = Some(Instant::now() + time);
        self.slots[slot].signal(Signal::SIGSTOP)
    }

    fn read_all(&mut self) -> Result<()> {
        (0..self.slots.len()).try_for_each(|slot| self.read(slot))
    }

    fn read(&mut self, slot: usize) -> Result<()> {
        let process = &mut self.slots[slot];
        if process.journal.is_none()
            && let Ok((_, Attachment::Fd(fd))) = process.wakeup.receive(&mut [0])
        {
            process.journal = Some(View::open(fd.as_fd(), journal::SIZE..=journal::SIZE)?);
        }
        let Some(journal) = &process.journal else { return Ok(()) };
        process.read = journal::read(journal, process.read, |kind, id| match kind {
            Kind::PhaseDone => process.phase_done = Some(id.number),
            Kind::Holding => process.is_holding = true,
            Kind::DeathReported => match self.killed_at.get(roles::predecessors(id.sender)) {
                Some(at) => self.delays.push(Duration::from_micros(id.number - at / 1000)),
                None => self.checker.violations.push("a live holder was reported dead".into()),
            },
            _ => self.checker.take(process.actor, kind, id),
        });
        // Release: pair "cursor", with `Actor::record`.
        self.control.0.word(control::cursor(slot)).store(process.read, Release);
        Ok(())
    }

    /// Sleeps for a millisecond, reads the journals, and resumes the actors that are due.
    pub fn poll(&mut self) -> Result<()> {
        std::thread::sleep(Duration::from_millis(1));
        for slot in 0..self.slots.len() {
            self.read(slot)?;
            let process = &mut self.slots[slot];
            if let Some(status) = process.child.try_wait()? {
                if !process.lost_its_supervisor(status) {
                    return Err(format!("{} ended: {status}", roles::name(process.actor)).into());
                }
                self.replace(slot)?;
            } else if process.resume_at.take_if(|at| *at <= Instant::now()).is_some() {
                process.signal(Signal::SIGCONT)?;
            }
        }
        Ok(())
    }

    /// Moves to the next phase, and waits until the `awaited` have done what it asks.
    pub fn next_phase(&mut self, awaited: impl Fn(Role) -> bool) -> Result<()> {
        self.phase += 1;
        // Release: pair "phase", with `Actor::run_phases`.
        self.control.0.word(control::PHASE).store(self.phase, Release);
        self.wake_all();
        self.await_actors(|processes| {
            let is_late = |process: &&Process| {
                awaited(roles::role(process.actor)) && process.phase_done != Some(processes.phase)
            };
            processes.slots.iter().find(is_late)
        })
    }

    /// Has each actor do again what the phase asks.
    pub fn wake_all(&self) {
        // This fails only if earlier wake-ups are still unread, and those wake the actor too.
        self.slots.iter().for_each(|process| _ = process.wakeup.send(&[0], None));
    }

    /// Waits until `late` finds no actor.
    pub fn await_actors(&mut self, late: impl Fn(&Self) -> Option<&Process>) -> Result<()> {
        let began = Instant::now();
        while let Some(late) = late(self) {
            if began.elapsed() > WATCHDOG {
                return Err(format!("{} hangs", roles::name(late.actor)).into());
            }
            self.poll()?;
        }
        Ok(())
    }
}

/// The options that actors need.
fn arguments(options: &Options) -> Vec<OsString> {
    let plant = options.plant.and_then(|plant| plant.to_possible_value());
    let values: [(&str, Option<OsString>); 5] = [
        ("--seed", Some(options.seed.to_string().into())),
        ("--plant", plant.map(|plant| plant.get_name().into())),
        ("--ringbus", options.ringbus.clone().map(Into::into)),
        ("--released", options.released.clone().map(Into::into)),
        ("--descriptors", options.descriptors.map(|limit| limit.to_string().into())),
    ];
    values.into_iter().filter_map(|(flag, value)| Some([flag.into(), value?])).flatten().collect()
}
