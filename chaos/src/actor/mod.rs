//! One process of the run. It exits only if it sees something that no fault can explain.

mod client;
mod connection;
mod queues;
mod receivers;
mod retained;
mod senders;
mod tasks;
#[cfg(feature = "current")]
mod transactions;

use std::os::fd::AsFd;
use std::time::Duration;

use foldhash::HashMap;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use ringbus::supervisor::{Policy, Supervisor};
use ringbus::{Body, Builder, Error, ErrorKind, Notice};
use ringbus_ipc::fork::Fd;
use ringbus_ipc::segment::{Segment, View};
use ringbus_ipc::socket::{Attachment, Socket};

use self::connection::Connection;
use crate::body::{self, Id};
use crate::control::{self, Phase};
use crate::journal::{self, Kind};
use crate::roles::{self, Role};
use crate::{Options, Plant, Result, headers};

/// Longer than the driver waits for anything, so that a hang is reported as one.
const FOREVER: Duration = Duration::from_secs(3600);

struct Actor {
    number: u32,
    plant: Option<Plant>,
    /// Whether some actors run out of descriptors, which then explains errors at any of them.
    has_shortages: bool,
    /// Whether some actors are of the release, which carries no headers.
    has_released: bool,
    control: View,
    journal: Segment,
    /// Readable when the phase has changed. Actors have no timers that could hide a lost wake-up.
    wakeup: Socket,
}

pub fn run(number: u32, options: &Options) -> Result<()> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    let role = roles::role(number);
    if role == Role::Supervisor {
        return Ok(Supervisor::bind(ringbus::default_directory(), Policy::default())?.run()?);
    } else if role == Role::QueueService {
        let ringbus = options.released_program(number, "ringbus").or(options.ringbus.clone());
        return queues::serve(&ringbus.ok_or("a queue needs --ringbus")?, queues::NAME, &[]);
    } else if role == Role::RetainService {
        return retained::serve(options.ringbus.as_ref().ok_or("retained events need --ringbus")?);
    }
    #[cfg(feature = "current")]
    match (role, &options.ringbus) {
        (Role::Coordinator, Some(ringbus)) => return transactions::coordinate(ringbus),
        (Role::TransactionalQueue, Some(ringbus)) => return transactions::serve(ringbus, number),
        _ => {}
    }
    let actor: &'static Actor = Box::leak(Box::new(Actor::new(number, options)?));
    let builder = Builder::new().name(format!("{role:?}")).answer_timeout(FOREVER);
    let builder = builder.wait_for_supervisor(FOREVER);
    let connection = &Connection::open(roles::front(number), &builder, &actor.wakeup)?;
    let mut random = fastrand::Rng::with_seed(options.seed ^ u64::from(number) << 32);
    // The release is known to lose messages in a shortage, and the other two only time deaths.
    let is_exempt = options.is_released(number) || matches!(role, Role::Holder | Role::Prober);
    if let Some(limit) = options.descriptors.filter(|_| !is_exempt) {
        let random = random.fork();
        std::thread::spawn(move || actor.cause_shortages(limit, random).map_err(|e| actor.fail(e)));
    }
    match (role, connection) {
        (Role::Client, _) => client::run(actor, connection, random),
        (Role::Publisher | Role::OneWaySender, _) => senders::publish(actor, connection, random),
        (Role::Prober, _) => senders::probe(actor, connection),
        (Role::QueueProducer, _) => queues::produce(actor, connection, random),
        (Role::QueueConsumer, _) => queues::consume(actor, connection, random),
        #[cfg(feature = "current")]
        (Role::Mover, _) => transactions::move_messages(actor, connection, random),
        #[cfg(feature = "current")]
        (Role::Relay, _) => transactions::relay(actor, connection, random.u64(..)),
        (_, Connection::Tokio(tokio)) => tasks::run(actor, connection, tokio),
        (_, Connection::Blocking(endpoint) | Connection::Foreign(endpoint)) => {
            receivers::run(actor, connection, endpoint, random)
        }
    }
}

impl Actor {
    /// Receives the control page and sends its journal, on the socket that is its standard input.
    fn new(number: u32, options: &Options) -> Result<Self> {
        let wakeup = Socket::from(Fd::new(std::io::stdin().as_fd().try_clone_to_owned()?));
        let (_, Attachment::Fd(control)) = wakeup.receive(&mut [0])? else {
            return Err("an actor must be started by the driver".into());
        };
        let control = View::open(control.as_fd(), control::SIZE..=control::SIZE)?;
        let (journal, fd) = Segment::create(journal::SIZE)?;
        wakeup.send(&[0], Some(fd.as_fd()))?;
        Ok(Self {
            number,
            plant: options.plant.filter(|_| roles::is_never_killed(number)),
            has_shortages: options.descriptors.is_some(),
            has_released: options.released.is_some(),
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

    /// Checks a body that has arrived, and records it.
    fn record_arrival(&self, kind: Kind, body: &Body) -> Id {
        let id = self.read(body);
        self.record(kind, id);
        id
    }

    /// A lossy subscriber passes `dropped`, which must explain any gap after the `last` number
    /// from the same sender.
    fn record_notice(
        &self,
        notice: &Notice,
        last: &mut HashMap<u32, u64>,
        dropped: Option<impl FnOnce() -> ringbus::Result<u64>>,
    ) {
        let id = self.read(notice.body());
        if let Some(dropped) = dropped
            && last.insert(id.sender, id.number).is_some_and(|last| last + 1 < id.number)
        {
            self.record_drops(dropped());
        }
        #[cfg(feature = "current")]
        if notice.is_retained() {
            self.record(Kind::Retained, id);
        }
        self.record(Kind::Received, id);
    }

    fn record_drops(&self, dropped: ringbus::Result<u64>) {
        self.record(Kind::Dropped, self.id(dropped.unwrap_or_else(|error| self.fail(error))));
    }

    /// How many records `work` adds to the journal.
    fn records_during(&self, work: impl FnOnce()) -> u64 {
        let before = journal::len(&self.journal);
        work();
        journal::len(&self.journal) - before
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
        connection: &Connection,
        mut step: impl FnMut(Phase) -> Result<bool>,
    ) -> Result<()> {
        let mut phase_done = None;
        loop {
            // Acquire: pair "phase", with `Processes::next_phase`.
            let phase = self.control.acquire(control::PHASE);
            if !step(Phase::of(phase))? {
                connection.yield_now();
                continue;
            }
            if phase_done.replace(phase) != Some(phase) {
                self.record(Kind::PhaseDone, self.id(phase));
            }
            connection.sleep(&self.wakeup)?;
        }
    }

    /// Lowers the limit on open descriptors for a moment, again and again. Each shortage ends,
    /// since a sender may rightly wait for as long as its receiver has one.
    fn cause_shortages(&self, limit: u64, mut random: fastrand::Rng) -> nix::Result<()> {
        let (usual, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        loop {
            std::thread::sleep(Duration::from_millis(random.u64(..100)));
            if Phase::of(self.control.load(control::PHASE)) == Phase::Work {
                setrlimit(Resource::RLIMIT_NOFILE, limit.min(usual), hard)?;
                std::thread::sleep(Duration::from_millis(random.u64(..30)));
                setrlimit(Resource::RLIMIT_NOFILE, usual, hard)?;
            }
        }
    }

    /// Repeats a registration until there is a supervisor to take it.
    fn register<T>(&self, attempt: impl Fn() -> ringbus::Result<T>) -> T {
        loop {
            match attempt() {
                Ok(registered) => return registered,
                Err(error) => self.back_off(&error),
            }
        }
    }

    fn fail(&self, why: impl std::fmt::Display) -> ! {
        eprintln!("{}: {why}", roles::name(self.number));
        std::process::exit(1)
    }

    fn read(&self, body: &Body) -> Id {
        let id = body::read(body).unwrap_or_else(|| self.fail("a message is not whole"));
        if !headers::are_right(body, self.has_released) {
            self.fail(format_args!("{id:?} has the wrong headers"));
        }
        id
    }

    /// Fails the run unless a kill, a suspension, a cancellation or a shortage explains `error`.
    fn tolerate(&self, error: &Error) {
        use ErrorKind::{Cancelled, NoService, NoSupervisor, PeerDied, TimedOut};
        let kind = error.kind();
        // A handler that meets a shortage fails, which aborts its call.
        let is_shortage =
            self.has_shortages && matches!(kind, ErrorKind::System | ErrorKind::Aborted);
        if !is_shortage
            && !matches!(kind, Cancelled | NoService | NoSupervisor | PeerDied | TimedOut)
        {
            self.fail(format_args!("{error:?}"));
        }
    }

    /// As `tolerate`, and sleeps briefly if the next try is likely to fail in the same way.
    fn back_off(&self, error: &Error) {
        self.tolerate(error);
        if matches!(
            error.kind(),
            ErrorKind::NoService | ErrorKind::NoSupervisor | ErrorKind::System
        ) {
            std::thread::sleep(Duration::from_micros(500));
        }
    }
}
