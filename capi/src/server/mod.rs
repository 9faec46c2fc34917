//! A server: the services that it offers, and how it starts and ends. `c/server.c` has its `main`.

mod context;
mod finish;
pub mod frame;
mod overrun;
pub mod schedule;
mod tokens;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::rc::Rc;
use std::sync::OnceLock;
use std::time::Duration;

use ringbus::{Builder, Endpoint, ErrorKind, Stopper};
use ringbus_ipc::fork::Generation;

use self::schedule::Scheduler;
use crate::abi::*;
use crate::args::Text;
use crate::error::{Result, entry, fault, log, require};
use crate::session::{self, Session};

/// So that a server and its supervisor can be started by one script, in either order.
const SUPERVISOR_WAIT: Duration = Duration::from_secs(2);

static RUNNING: OnceLock<(Stopper, Generation)> = OnceLock::new();

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Up to the end of `tpsvrinit`.
    Starting,
    Serving,
    /// From the start of `tpsvrdone`.
    Ending,
}

pub struct Server {
    stage: Cell<Stage>,
    /// Each service's function, and whether the bus knows of it yet.
    services: RefCell<BTreeMap<String, (Service, bool)>>,
    scheduler: Scheduler,
    /// The program's `tpsvrdone`.
    done: unsafe extern "C" fn(),
    status: Cell<c_int>,
}

impl Server {
    /// The services that were built in are offered after `tpsvrinit`, so that a server that fails
    /// there never counts as ready. This offers one sooner, if `tpsvrinit` itself needs it.
    pub fn expect(&self, endpoint: &Endpoint, name: &str) -> Result<()> {
        if self.stage.get() == Stage::Starting { self.publish(endpoint, name) } else { Ok(()) }
    }

    fn publish(&self, endpoint: &Endpoint, name: &str) -> Result<()> {
        let mut services = self.services.borrow_mut();
        if let Some((function, published @ false)) = services.get_mut(name) {
            if let Err(error) = endpoint.advertise(name, frame::handler(name, *function)) {
                services.remove(name);
                return Err(error.into());
            }
            *published = true;
        }
        Ok(())
    }

    fn add(&self, name: &str, function: Option<Service>) -> Result<()> {
        let function = function.ok_or_else(|| fault(TPEINVAL, "the function is NULL"))?;
        require(self.stage.get() != Stage::Ending, TPEPROTO, "the server is ending")?;
        let known = self.services.borrow_mut().entry(name.into()).or_insert((function, false)).0;
        let same = std::ptr::fn_addr_eq(known, function);
        require(same, TPEMATCH, "the service is advertised with another function")
    }
}

pub fn is_this_process() -> bool {
    RUNNING.get().is_some_and(|(_, generation)| !generation.has_forked())
}

fn with<T>(act: impl FnOnce(&Rc<Session>, &Server) -> Result<T>) -> Result<T> {
    let session = session::current();
    let found = session.as_ref().and_then(|session| Some((session, session.server.as_ref()?)));
    let (session, server) =
        found.ok_or_else(|| fault(TPEPROTO, "this call is for a server's main thread"))?;
    act(session, server)
}

/// Has the server leave once the service that is running has ended. Safe in a signal handler.
#[unsafe(no_mangle)]
extern "C" fn rb_server_stop() {
    if let Some((stopper, _)) = RUNNING.get() {
        stopper.stop();
    }
}

#[unsafe(no_mangle)]
extern "C" fn rb_server_open(name: Text<'_>, done: unsafe extern "C" fn(), late: Service) -> c_int {
    entry(-1, || {
        let builder =
            Builder::new().serve_while_waiting(false).wait_for_supervisor(SUPERVISOR_WAIT);
        let builder = name.service().map_or(builder.clone(), |name| builder.name(name));
        let (services, scheduler, status) = Default::default();
        let server = Server { stage: Stage::Starting.into(), services, scheduler, done, status };
        let endpoint = &session::attach(&builder, Some(server))?.endpoint;
        endpoint.on_time_limit(move |_, token| overrun::run(late, token))?;
        _ = RUNNING.set((endpoint.stopper(), Generation::current()));
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rb_server_add(name: Text<'_>, function: Option<Service>) -> c_int {
    entry(-1, || with(|_, server| server.add(name.service()?, function).map(|()| 0)))
}

#[unsafe(no_mangle)]
extern "C" fn rb_server_offers(name: Text<'_>) -> bool {
    entry(false, || with(|_, server| Ok(server.services.borrow().contains_key(name.service()?))))
}

/// `tpsvrinit` has succeeded.
#[unsafe(no_mangle)]
extern "C" fn rb_server_begin() -> c_int {
    entry(-1, || {
        with(|session, server| {
            let names: Vec<_> = server.services.borrow().keys().cloned().collect();
            names.iter().try_for_each(|name| server.publish(&session.endpoint, name))?;
            server.stage.set(Stage::Serving);
            Ok(0)
        })
    })
}

/// Finishes the calls that have been accepted, runs `tpsvrdone`, and gives the exit status.
fn end(session: &Session, server: &Server) -> c_int {
    // Only the main loop would have relayed these.
    context::cancel_all();
    server.scheduler.begin_draining();
    loop {
        match session.endpoint.drain(server.scheduler.time_to_drain()) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => log(error),
            Ok(()) => {}
        }
        break;
    }
    server.stage.set(Stage::Ending);
    // SAFETY: the program's function, which takes nothing.
    unsafe { (server.done)() };
    server.status.get()
}

/// Ends the server from within its main loop, which has no other way out.
fn exit(session: &Session, server: &Server) -> ! {
    let status = end(session, server);
    // SAFETY: the session is not borrowed, so the program's exit handlers can make calls.
    unsafe { libc::exit(status) }
}

#[unsafe(no_mangle)]
extern "C" fn rb_server_end() -> c_int {
    let status = entry(1, || with(|session, server| Ok(end(session, server))));
    session::detach();
    status
}

#[unsafe(no_mangle)]
extern "C" fn tpsvrdown() -> c_int {
    entry(-1, || {
        require(is_this_process(), TPEPROTO, "this call is for servers only")?;
        rb_server_stop();
        match session::current().filter(|session| schedule::is_possible(session)) {
            Some(_) => with(|session, server| exit(session, server)),
            None => Ok(1),
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpadvertise(name: Text<'_>, function: Option<Service>) -> c_int {
    entry(-1, || {
        with(|session, server| {
            let name = name.service()?;
            server.add(name, function)?;
            server.publish(&session.endpoint, name).map(|()| 0)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpunadvertise(name: Text<'_>) -> c_int {
    entry(-1, || {
        with(|session, server| {
            let name = name.service()?;
            let removed = server.services.borrow_mut().remove(name);
            if removed.ok_or_else(|| fault(TPENOENT, "this server does not offer the service"))?.1 {
                session.endpoint.withdraw(name)?;
            }
            Ok(0)
        })
    })
}
