//! Runs a tokio endpoint on runtimes that keep the virtual time, and that sleep through the scheduler.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use ringbus::Builder;
use ringbus::tokio::Endpoint;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Mailbox;
use super::tasks::Client;
use crate::history::{Who, history};
use crate::scheduler::{self, FOLLOWER};
use crate::steps::Op;
use crate::verdict::require;

thread_local! {
    /// One moment on the clock of the runtime that is running, and on the virtual one.
    static ORIGIN: Cell<Option<(Instant, u64)>> = const { Cell::new(None) };
}

/// Moves the paused clock of the current runtime up to `now`.
fn follow(now: u64) {
    let (instant, then) = ORIGIN.get().unwrap();
    let behind = (instant + Duration::from_nanos(now - then)).duration_since(Instant::now());
    // Its first poll moves the clock, and the rest of it only yields.
    _ = pin!(tokio::time::advance(behind)).poll(&mut Context::from_waker(Waker::noop()));
}

struct Runtime {
    tokio: tokio::runtime::Runtime,
    /// Notified when it has no task to run.
    idle: Arc<Notify>,
    origin: (Instant, u64),
}

impl Runtime {
    fn new() -> Self {
        let (idle, mut builder) =
            (Arc::new(Notify::new()), tokio::runtime::Builder::new_current_thread());
        let notifier = idle.clone();
        builder.enable_all().start_paused(true).on_thread_park(move || notifier.notify_waiters());
        let tokio = builder.build().unwrap();
        let origin = (tokio.block_on(async { Instant::now() }), scheduler::now());
        Self { tokio, idle, origin }
    }

    /// Takes in its timers and descriptors, and runs its tasks until all of them wait.
    fn run_until_idle(&self) {
        self.tokio.block_on(async {
            ORIGIN.set(Some(self.origin));
            FOLLOWER.set(Some(follow));
            follow(scheduler::now());
            tokio::task::yield_now().await;
            self.idle.notified().await;
            FOLLOWER.set(None);
        });
    }
}

/// A task can wake another without a trace, so it takes two rounds in which nothing is seen.
fn run_until_idle(runtimes: &[Runtime]) {
    let mut quiet_rounds = 0;
    while quiet_rounds < 2 {
        let before = scheduler::epoch();
        runtimes.iter().for_each(Runtime::run_until_idle);
        quiet_rounds = if scheduler::epoch() == before { quiet_rounds + 1 } else { 0 };
    }
}

pub fn live(who: Who, two_runtimes: bool, builder: &Builder, mailbox: &Mailbox) {
    let mut runtimes: Vec<_> = (0..=u8::from(two_runtimes)).map(|_| Runtime::new()).collect();
    let endpoint = runtimes[0].tokio.block_on(Endpoint::connect(builder));
    let endpoint = endpoint.expect("there is a supervisor");
    mailbox.stopper.set(endpoint.stopper()).unwrap();
    history().joined(who, endpoint.id());
    let [home, guest] =
        [runtimes.first(), runtimes.last()].map(|it| it.unwrap().tokio.handle().clone());
    let mut client = Client::new(who, endpoint, home, guest);
    let abruptly = loop {
        run_until_idle(&runtimes);
        match mailbox.pop() {
            None => scheduler::park(),
            Some((Op::Leave { abruptly }, _)) => break abruptly,
            Some((op, None)) => client.perform(op),
            Some((op, fault)) => {
                scheduler::inject(fault);
                client.perform(op);
                run_until_idle(&runtimes);
                scheduler::inject(None);
            }
        }
    };
    history().leaving(who);
    if abruptly {
        drop(runtimes.remove(0));
        run_until_idle(&runtimes);
        require!(client.is_idle(), "progress", "a task of e{who} outlasts its endpoint's runtime");
    }
    drop(client);
    run_until_idle(&runtimes);
}
