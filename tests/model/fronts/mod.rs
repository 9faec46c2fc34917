//! The endpoints: each does the operations that it is given on its front, and tells the history.

mod answers;
mod handlers;
mod loops;
mod operations;
mod runtime;
mod tasks;

use std::collections::VecDeque;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use ringbus::transaction::{Context, Pass};
use ringbus::{Buffer, Builder, Error, ErrorKind, Message, Result, Stopper, Subscribe};

pub use self::answers::{answer_all_tokens, use_token};
use crate::history::{Id, Who, history};
use crate::scheduler::{self, TICK};
use crate::steps::{Fault, Front, Op, Order, PATTERNS, SERVICES, Service, Wait, millis};

/// How long a handler waits for anything.
const HANDLER_WAIT: Wait = Wait::For(120);

/// What the main thread shares with an endpoint's.
#[derive(Debug, Default)]
pub struct Mailbox {
    ops: Mutex<VecDeque<(Op, Option<Fault>)>>,
    pub stopper: OnceLock<Stopper>,
    /// The other end of a descriptor that its loop watches.
    doorbell: OnceLock<UnixStream>,
}

impl Mailbox {
    pub fn push(&self, op: Op, fault: Option<Fault>) {
        self.ops.lock().unwrap().push_back((op, fault));
    }

    pub fn is_empty(&self) -> bool {
        self.ops.lock().unwrap().is_empty()
    }

    pub fn ring(&self) {
        self.doorbell.get().unwrap().write_all(&[0]).unwrap();
    }

    fn pop(&self) -> Option<(Op, Option<Fault>)> {
        self.ops.lock().unwrap().pop_front()
    }
}

/// The service through which an endpoint in `run` is told to look at its mailbox.
pub fn control_service(who: Who) -> String {
    format!("control.{who}")
}

/// The whole life of an endpoint.
pub fn live(who: Who, front: Front, builder: &Builder, mailbox: &Arc<Mailbox>) {
    match front {
        Front::Tokio { two_runtimes } => runtime::live(who, two_runtimes, builder, mailbox),
        _ => loops::live(who, front, builder, mailbox),
    }
    history().left(who);
}

/// The message of a request, with its deadline and its transaction, which is never the `current` one.
fn request_message(
    id: Id,
    order: &Order,
    buffer: Option<Buffer>,
    current: Option<Context>,
    initiate: impl FnOnce(Pass) -> Context,
) -> Message<'static> {
    let message = history().label(id).message(buffer);
    let own = history().transaction_for(id, initiate);
    let mut message = match (own, current) {
        (Some(own), _) => message.in_transaction(&own),
        (None, Some(_)) => message.outside_transaction(),
        (None, None) => message,
    };
    let Some(deadline) = order.deadline else { return message };
    // A deadline is given on the real clock. Less than a tick of that passes while it is converted,
    // so that the run does not depend on how much.
    loop {
        let (began, before) = (Instant::now(), scheduler::now());
        message = message.deadline(began + millis(deadline));
        if began.elapsed().as_nanos() < u128::from(TICK) {
            history().expires_in(id, deadline);
            return message;
        }
        scheduler::turn_back(before);
    }
}

fn terms(pattern: usize, lossy: bool, deliver_to: Option<Service>) -> Subscribe {
    let terms = Subscribe::to(PATTERNS[pattern].0);
    let terms = if lossy { terms.lossy() } else { terms };
    deliver_to.into_iter().fold(terms, |terms, service| terms.deliver_to(SERVICES[service]))
}

/// `None` if a send found no room in the time that `wait` allows.
fn unless_full(result: Result<()>, wait: Wait, until: Option<u64>) -> Option<Result<()>> {
    let is_full = |error: &Error| match error.kind() {
        ErrorKind::Full => wait == Wait::Try,
        ErrorKind::TimedOut => until.is_some_and(|until| scheduler::now() >= until),
        _ => false,
    };
    Some(result).filter(|result| !result.as_ref().is_err_and(is_full))
}

/// Calls the form of an operation that goes with a [`Wait`].
macro_rules! in_form {
    ($wait:expr, $on:expr, [$try:ident, $timed:ident, $plain:ident]($($argument:expr),*) $($then:tt)*) => {
        match $wait {
            Wait::Try => $on.$try($($argument),*),
            Wait::For(time) => $on.$timed($($argument,)* $crate::steps::millis(time)),
            Wait::Forever => $on.$plain($($argument),*) $($then)*,
        }
    };
}
use in_form;
