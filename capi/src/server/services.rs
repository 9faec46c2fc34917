//! The services that a server offers, and the way from a request to its routine.

use std::ffi::{c_int, c_long};

use ringbus::{Endpoint, Error, ErrorKind, Request};

use super::frame::{self, Duty, Facts, Frame};
use super::process::with;
use super::{finish, overrun, transaction};
use crate::abi::*;
use crate::args::Text;
use crate::error::{Result, entry, fault, log, require};
use crate::session::descriptors::gives_turn;
use crate::session::serving::{Server, Stage};
use crate::session::{self, Session};

/// The services that were built in are offered after `tpsvrinit`, so that a server that fails
/// there never counts as ready. This offers one sooner, if `tpsvrinit` itself needs it.
#[inline]
pub fn expect(session: &Session, name: &str) -> Result<()> {
    let starting = session.server.as_ref().filter(|server| server.stage.get() == Stage::Starting);
    starting.map_or(Ok(()), |server| publish(server, &session.endpoint, name))
}

fn publish(server: &Server, endpoint: &Endpoint, name: &str) -> Result<()> {
    let mut services = server.services.borrow_mut();
    if let Some((function, published @ false)) = services.get_mut(name) {
        let offered = transaction::automatic_seconds(name).and_then(|automatic| {
            Ok(endpoint.advertise(name, handler(name, *function, automatic))?)
        });
        if offered.is_err() {
            services.remove(name);
            return offered;
        }
        *published = true;
    }
    Ok(())
}

fn add(server: &Server, name: &str, function: Option<Service>) -> Result<()> {
    let function = function.ok_or_else(|| fault(TPEINVAL, "the function is NULL"))?;
    require(server.stage.get() != Stage::Ending, TPEPROTO, "the server is ending")?;
    let known = server.services.borrow_mut().entry(name.into()).or_insert((function, false)).0;
    let same = std::ptr::fn_addr_eq(known, function);
    require(same, TPEMATCH, "the service is advertised with another function")
}

/// The engine's handler for a service routine.
fn handler(
    service: &str,
    function: Service,
    automatic: Option<u64>,
) -> impl FnMut(&Request<'_>) -> ringbus::Result<()> + Send + use<> {
    let mut name = [0; SERVICE_NAME];
    name[..service.len()].copy_from_slice(service.as_bytes());
    move |request| {
        serve(&name, function, automatic, request).map_err(|fault| {
            let (code, cause) = (fault.code(), fault.cause());
            log(format_args!("service {:?}: {cause}", request.service()));
            let kind = if code == TPEOTYPE { ErrorKind::WrongType } else { ErrorKind::Aborted };
            Error::new(kind, cause)
        })
    }
}

#[inline(always)]
fn serve(
    name: &[u8; SERVICE_NAME],
    function: Service,
    automatic: Option<u64>,
    request: &Request<'_>,
) -> Result<()> {
    let session = session::current().ok_or_else(frame::outside)?;
    if automatic.is_none() && request.transaction().is_none() && !session.transactions.is_current()
    {
        return run(&session, name, function, request, 0);
    }
    let run = |flag| run(&session, name, function, request, flag);
    transaction::around(&session, request, automatic, &run)
}

/// `in_transaction` is `TPTRAN` or 0.
#[inline(always)]
fn run(
    session: &Session,
    name: &[u8; SERVICE_NAME],
    function: Service,
    request: &Request<'_>,
    in_transaction: c_long,
) -> Result<()> {
    let body = request.body();
    let (flags, cd) = match request.is_conversation() {
        true if gives_turn(body.code()) => (TPCONV | TPSENDONLY, session.descriptors.unused()),
        true => (TPCONV | TPRECVONLY, session.descriptors.unused()),
        false => (if request.is_one_way() { TPNOREPLY } else { 0 }, 0),
    };
    let facts = Facts { name, body, flags: flags | in_transaction, caller: request.caller().id() };
    let frame = Frame::new(&facts, Some((request, session)), Duty::Direct, cd);
    session.descriptors.begin_run();
    overrun::watch(&facts, || frame.run(&facts, function).map(|()| finish::returned(&frame)))
        .inspect_err(|_| _ = session.descriptors.end_run(&session.endpoint, true))?;
    frame.error.take().map_or(Ok(()), Err)
}

#[unsafe(no_mangle)]
extern "C" fn rb_server_add(name: Text<'_>, function: Option<Service>) -> c_int {
    entry(-1, || with(|_, server| add(server, name.service()?, function).map(|()| 0)))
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
            if session.transactions.leave(&session.endpoint).is_some() {
                log("tpsvrinit has ended inside a transaction, which has been rolled back");
            }
            let names: Vec<_> = server.services.borrow().keys().cloned().collect();
            names.iter().try_for_each(|name| publish(server, &session.endpoint, name))?;
            server.stage.set(Stage::Serving);
            Ok(0)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn tpadvertise(name: Text<'_>, function: Option<Service>) -> c_int {
    entry(-1, || {
        with(|session, server| {
            let name = name.service()?;
            add(server, name, function)?;
            publish(server, &session.endpoint, name).map(|()| 0)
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
