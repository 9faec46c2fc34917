//! One run of a service routine, and what the calls made from inside it need to know.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_long};
use std::ptr::null;

use ringbus::{Body, ClientId, Request};

use super::tokens;
use crate::abi::*;
use crate::error::{Fault, Result, fault, require};
use crate::session::descriptors::Turn;
use crate::session::{self, Session};
use crate::{buffer, thread_headers, typed};

thread_local! {
    /// Null unless the innermost of the program's code that is running is a service routine. A jump
    /// out of anything else would cross Rust frames.
    static CURRENT: Cell<*const Frame<'static>> = const { Cell::new(null()) };
    static IN_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

/// Who is to answer the call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// The routine, through its request.
    Direct,
    /// The routine, through this token.
    Own(u64),
    /// Whoever has this token.
    Passed(u64),
    /// Nobody: the routine has ended.
    Done,
}

/// What never changes about a run, and so can be read by the thread that finds it overdue.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub name: &'a [u8; SERVICE_NAME],
    pub body: &'a Body,
    pub flags: c_long,
    pub caller: ClientId,
}

pub struct Frame<'a> {
    /// Both are `None` in `tpsvctimeout`.
    pub request: Option<&'a Request<'a>>,
    pub session: Option<&'a Session>,
    pub caller: ClientId,
    pub duty: Cell<Duty>,
    /// The descriptor of its conversation, or 0.
    pub cd: Cell<c_int>,
    pub turn: Turn,
    pub reason: RefCell<String>,
    /// Returning without `tpreturn` is a success, as it is for a program from Shadow.
    pub may_return: Cell<bool>,
    /// It was started in a transaction, and has yet to leave that.
    pub has_transaction: Cell<bool>,
    /// Why the caller gets TPESVCERR.
    pub error: Cell<Option<Fault>>,
    /// Where `tpreturn` jumps to.
    pub landing: Cell<Landing>,
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub fn new(
        facts: &Facts<'_>,
        served: Option<(&'a Request<'a>, &'a Session)>,
        duty: Duty,
        cd: c_int,
    ) -> Self {
        let (request, session) = served.unzip();
        let (reason, may_return, error, landing) = Default::default();
        let (caller, turn) = (facts.caller, Turn::new(facts.flags & TPSENDONLY != 0));
        Self {
            request,
            session,
            caller,
            duty: duty.into(),
            cd: cd.into(),
            turn,
            reason,
            may_return,
            has_transaction: (facts.flags & TPTRAN != 0).into(),
            error,
            landing,
        }
    }

    /// Runs `function` with this as the current frame.
    #[inline(always)]
    pub fn run(&self, facts: &Facts<'_>, function: Service) -> Result<()> {
        typed::lend(facts.body, |data, len| {
            let Facts { name, flags, caller, .. } = *facts;
            let (cd, cltid) = (self.cd.get(), caller.into());
            let mut info = ServiceInfo { name: *name, data, len, flags, cd, cltid, appkey: -1 };
            let outer = CURRENT.replace(std::ptr::from_ref(self).cast());
            // SAFETY: the program gave this function as a service. Any jump starts and lands in C.
            thread_headers::apart(|| unsafe {
                rb_run_service(function, &mut info, self.landing.as_ptr())
            });
            CURRENT.set(outer);
        })
    }

    /// The token through which the routine itself answers, which is made if there is none.
    pub fn token(&self) -> Result<u64> {
        match (self.duty.get(), self.request) {
            (Duty::Own(token) | Duty::Passed(token), _) => Ok(token),
            (Duty::Direct, Some(request)) => {
                let token = defer(request, self.has_transaction.get())?;
                self.duty.set(Duty::Own(token));
                Ok(token)
            }
            _ => Err(outside()),
        }
    }

    /// Leaves the answer to whoever gets the token.
    pub fn pass(&self) -> Result<u64> {
        let is_automatic =
            self.has_transaction.get() && self.request.is_some_and(|it| it.transaction().is_none());
        require(!is_automatic, TPEPROTO, "an automatic transaction needs its routine to answer")?;
        self.token().inspect(|&token| self.duty.set(Duty::Passed(token)))
    }
}

/// Gives a token for the call.
pub fn defer(request: &Request<'_>, has_transaction: bool) -> Result<u64> {
    require(!request.is_conversation(), TPEPROTO, "a conversation has no token")?;
    let token = tokens::keep(request.defer()?, Some(request.endpoint()));
    if has_transaction {
        tokens::keep_headers(token, request.body().headers().into());
    }
    Ok(token)
}

pub fn outside() -> Fault {
    fault(TPEPROTO, "this call is for service routines only")
}

/// The frame of the routine that made this call. It must not be kept beyond the call.
#[inline(always)]
pub fn current<'a>() -> Result<&'a Frame<'a>> {
    // SAFETY: it is set only while its routine runs, which outlasts the calls that it makes.
    unsafe { CURRENT.get().cast::<Frame<'a>>().as_ref() }.ok_or_else(outside)
}

/// The current frame and its request, if `cd` is their conversation.
pub fn conversation<'a>(cd: c_int) -> Option<(&'a Frame<'a>, &'a Request<'a>)> {
    let frame = current().ok().filter(|frame| cd != 0 && frame.cd.get() == cd)?;
    Some((frame, frame.request?))
}

/// Runs a handler of the program's that is not a service routine, for the message that has `body`.
pub fn call_back(body: Option<&Body>, handler: impl FnOnce()) {
    let outer = (CURRENT.replace(null()), IN_CALLBACK.replace(true));
    thread_headers::apart(|| {
        body.into_iter().for_each(thread_headers::note);
        match session::current() {
            Some(session) => {
                session.transactions.set_aside(&session.endpoint, || buffer::pin_during(handler))
            }
            None => buffer::pin_during(handler),
        }
    });
    CURRENT.set(outer.0);
    IN_CALLBACK.set(outer.1);
}

pub fn is_in_callback() -> bool {
    IN_CALLBACK.get()
}
