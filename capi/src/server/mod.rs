//! A server: how it starts and ends. `c/server.c` has its `main`.

mod context;
mod deferred;
mod finish;
mod forwarding;
pub mod frame;
mod overrun;
pub mod process;
pub mod schedule;
pub mod services;
mod tokens;
mod transaction;

use std::ffi::c_int;
use std::time::Duration;

use ringbus::Builder;

use crate::abi::Service;
use crate::args::Text;
use crate::error::{entry, log};
use crate::session;
use crate::session::serving::{Server, Stage};
use crate::xa::manager;

/// So that a server and its supervisor can be started by one script, in either order.
const SUPERVISOR_WAIT: Duration = Duration::from_secs(2);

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
        process::become_server(endpoint.stopper());
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rb_server_end() -> c_int {
    let status = entry(1, || process::with(|session, server| Ok(schedule::end(session, server))));
    session::detach();
    status
}

/// Rolls back what the program has left open, and closes its resource manager.
#[unsafe(no_mangle)]
extern "C" fn rb_server_release() {
    entry((), || {
        session::current().inspect(|session| session.transactions.abandon(&session.endpoint));
        manager::close().inspect_err(|fault| log(fault.cause()))
    });
}

#[unsafe(no_mangle)]
extern "C" fn tpsvrdown() -> c_int {
    entry(-1, || {
        process::require_server()?;
        process::rb_server_stop();
        match session::current().filter(|session| schedule::is_possible(session)) {
            Some(_) => process::with(|session, server| schedule::exit(session, server)),
            None => Ok(1),
        }
    })
}
