//! For the Python package: an asynchronous endpoint that another event loop drives.
//!
//! That loop polls the endpoint's futures, inside the context of a tokio runtime that has timers.

use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use ringbus_ipc::clock;
use ringbus_ipc::poll::Poller;

use super::Endpoint;
use super::driver::{self, Reactor};
use crate::blocking::Builder;
use crate::engine::{Engine, PARTING_TIME};
use crate::error::Result;
use crate::stall::Stall;

/// A handler that has had to wait, and that the loop is to poll until it ends.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Default)]
struct Loop {
    is_readable: bool,
    started: Vec<Task>,
}

impl Reactor for Loop {
    fn take_readable(&mut self, _: &mut Context<'_>) -> bool {
        std::mem::take(&mut self.is_readable)
    }

    fn is_quiet(&mut self, _: &mut Context<'_>) -> bool {
        true
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.started.push(Box::pin(task));
    }
}

/// Makes an endpoint's progress, step by step. Dropping it closes the endpoint.
pub struct Driver {
    driver: driver::Driver<Loop>,
    poller: Arc<Poller>,
}

/// Joins a bus. This blocks.
pub fn connect(builder: &Builder) -> Result<(Endpoint, Driver)> {
    let mut engine = builder.engine()?;
    engine.expose()?;
    let poller = engine.poller().clone();
    let endpoint = Endpoint::of(engine, builder.answer_timeout);
    let driver = driver::Driver::new(&endpoint.shared, Loop::default(), true);
    Ok((endpoint, Driver { driver, poller }))
}

impl Driver {
    /// What the loop is to watch for input, level-triggered.
    pub fn descriptor(&self) -> impl AsFd + Send + Sync + use<> {
        self.poller.clone()
    }

    /// Does a little work, and adds the handlers that have not ended to `started`. `is_readable`
    /// says whether the descriptor is. Returns whether another step is due soon. Otherwise none is,
    /// until the descriptor is readable or the waker is woken.
    pub fn step(
        &mut self,
        cx: &mut Context<'_>,
        is_readable: bool,
        started: &mut Vec<Task>,
    ) -> bool {
        self.driver.reactor.is_readable = is_readable;
        let goes_on = self.driver.step(cx) == Poll::Ready(true);
        started.append(&mut self.driver.reactor.started);
        goes_on
    }
}

/// Waits briefly until closing `endpoint` would lose no message.
pub async fn send_the_rest(endpoint: &Endpoint) {
    endpoint.shared.undo(Engine::update);
    let sent = endpoint.shared.until(clock::after(PARTING_TIME), |engine| {
        if engine.has_unsent() { Err(Stall::Pending) } else { Ok(()) }
    });
    _ = sent.await;
}
