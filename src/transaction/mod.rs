//! What makes calls part of a transaction. The crate `ringbus-transactions` begins and ends them.
//!
//! A request in a transaction has a header that names it, and so has its answer. Each party keeps
//! a [`Context`], in which it notes what has become of its calls. Its answer takes that back to its
//! caller, so the initiator knows of every failure by the time that it commits.

pub(crate) mod header;

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use ringbus_ipc::clock;
use ringbus_ipc::fork::Generation;
use serde::{Deserialize, Serialize};

use self::header::{Carried, Pin, service_key};
use crate::error::{Error, Result};
use crate::identity::ClientId;
use crate::received::HeadersRef;
use crate::sync::lock;

/// The coordinator's service for those who take part in a transaction. Anyone may call it, since
/// each request has to prove itself.
#[doc(hidden)]
pub const PARTICIPANT_SERVICE: &str = "ringbus.transactions.participate";
/// Lists and settles transactions, for those who may administer the bus.
#[doc(hidden)]
pub const ADMIN_SERVICE: &str = "ringbus.transactions.administer";

/// Names one transaction, and is never used for another. It prints and parses as text.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId(u128);

impl TransactionId {
    /// The id as a number, for a field of fixed size.
    pub fn to_bits(self) -> u128 {
        self.0
    }

    /// The id that gave `bits`.
    pub fn from_bits(bits: u128) -> Self {
        Self(bits)
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for TransactionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TransactionId({self})")
    }
}

impl FromStr for TransactionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_whole = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let bits = u128::from_str_radix(text, 16).ok().filter(|_| is_whole);
        let fault = || format!("{text:?} is not a transaction's id, which has 32 hex digits");
        bits.map(Self).ok_or_else(|| Error::invalid(fault()))
    }
}

/// What the coordinator gives an initiator, and what each call passes on.
#[doc(hidden)]
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    pub id: TransactionId,
    /// A secret, which proves that its holder has been called in the transaction.
    pub key: u128,
    /// On the monotonic clock.
    pub deadline: u64,
}

impl fmt::Debug for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pass").field("id", &self.id).finish_non_exhaustive()
    }
}

/// An endpoint, as something whose drain can be made to wait.
pub(crate) trait Drain: Send + Sync + 'static {
    fn hold(&self);
    fn release(&self);
}

/// One party's part in a transaction: the initiator's, or that of one request. Clones share it, and
/// any thread can use it. A request's part ends with its answer.
///
/// ```
/// # fn example(request: &ringbus::Request<'_>) -> ringbus::Result<()> {
/// if let Some(transaction) = request.transaction() {
///     transaction.set_rollback_only("the account is frozen");
/// }
/// request.reply("noted")?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Context(Arc<Part>);

struct Part {
    pass: Pass,
    /// Brings later calls back to this party, once it has a branch.
    own_pin: Pin,
    endpoint: Weak<dyn Drain>,
    /// What a forked child notes in its copy would never reach the initiator.
    generation: Generation,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    rollback_only: Option<String>,
    pins: Vec<Pin>,
    /// The calls whose outcomes have not been collected, and the branches that are being opened.
    unfinished: usize,
    has_worked: bool,
    has_ended: bool,
}

impl State {
    fn mark(&mut self, reason: &str) {
        self.rollback_only.get_or_insert_with(|| header::fit_reason(reason));
    }

    fn add(&mut self, pin: Pin) {
        self.pins.retain(|known| !known.is_replaced_by(&pin));
        self.pins.push(pin);
    }

    fn absorb(&mut self, carried: &Carried<'_>) {
        carried.pins().for_each(|pin| self.add(pin));
        carried.rollback_only.into_iter().for_each(|reason| self.mark(reason));
    }
}

impl Context {
    pub(crate) fn of_initiator(pass: Pass, me: ClientId, endpoint: &Arc<impl Drain>) -> Self {
        let (own_pin, endpoint) = (Pin::firm(header::NO_SERVICE, me), Arc::downgrade(endpoint));
        Self(Arc::new(Part {
            pass,
            own_pin,
            endpoint,
            generation: Generation::current(),
            state: Mutex::default(),
        }))
    }

    /// Gives `None` if the request with these headers is in no transaction.
    pub(crate) fn of_request(
        headers: HeadersRef<'_>,
        service: &str,
        me: ClientId,
        endpoint: &Arc<impl Drain>,
    ) -> Option<Self> {
        let (carried, mut state) = (Carried::read(headers)?, State::default());
        state.absorb(&carried);
        let (pass, own_pin) = (carried.pass, Pin::firm(service_key(service), me));
        let endpoint = Arc::downgrade(endpoint);
        Some(Self(Arc::new(Part {
            pass,
            own_pin,
            endpoint,
            generation: Generation::current(),
            state: state.into(),
        })))
    }

    /// The transaction's id.
    pub fn id(&self) -> TransactionId {
        self.0.pass.id
    }

    /// When the transaction times out, if ever.
    pub fn deadline(&self) -> Option<Instant> {
        clock::until(self.0.pass.deadline).and_then(|left| Instant::now().checked_add(left))
    }

    /// Whether the deadline has passed. The transaction can then only be rolled back.
    pub fn has_timed_out(&self) -> bool {
        clock::now() >= self.0.pass.deadline
    }

    /// Why the transaction can only be rolled back, if this party knows that.
    pub fn rollback_only(&self) -> Option<String> {
        let marked = lock(&self.0.state).rollback_only.clone();
        marked.or_else(|| self.has_timed_out().then(|| "it timed out".into()))
    }

    /// Keeps the transaction from being committed. A service must do this before it answers.
    pub fn set_rollback_only(&self, reason: &str) {
        lock(&self.0.state).mark(reason);
    }

    #[doc(hidden)]
    pub fn pass(&self) -> Pass {
        self.0.pass
    }

    /// Begins something that must be over before this party's part ends.
    #[doc(hidden)]
    pub fn start_work(&self) -> Result<Work> {
        if self.0.generation.has_forked() {
            return Err(Error::forked());
        }
        let mut state = lock(&self.0.state);
        if state.has_ended {
            return Err(Error::invalid(
                "this party's part in the transaction is over: it has answered its request, or \
                 ended the transaction; make a later call outside the transaction",
            ));
        }
        state.unfinished += 1;
        Ok(Work(self.clone()))
    }

    /// Notes that this party works on a branch, so that later calls come back to it.
    #[doc(hidden)]
    pub fn note_branch(&self) {
        let mut state = lock(&self.0.state);
        state.add(self.0.own_pin);
        state.has_worked = true;
    }

    /// Notes that this party has added to the transaction by something other than a call.
    pub(crate) fn note_work(&self) {
        lock(&self.0.state).has_worked = true;
    }

    /// Keeps this party's endpoint from finishing a drain, for as long as the result is kept.
    #[doc(hidden)]
    pub fn hold_endpoint(&self) -> impl Send + 'static + use<> {
        struct Hold(Weak<dyn Drain>);
        impl Drop for Hold {
            fn drop(&mut self) {
                self.0.upgrade().inspect(|endpoint| endpoint.release());
            }
        }
        self.0.endpoint.upgrade().inspect(|endpoint| endpoint.hold());
        Hold(self.0.endpoint.clone())
    }

    /// Ends this party's part.
    #[doc(hidden)]
    pub fn end(&self) {
        let mut state = lock(&self.0.state);
        if !std::mem::replace(&mut state.has_ended, true) && state.unfinished > 0 {
            state.mark("the reply to one of its calls had not been collected");
        }
    }

    /// Whether a request that is rejected now has left the transaction as it found it.
    pub(crate) fn is_untouched(&self) -> bool {
        let state = lock(&self.0.state);
        !state.has_worked && state.rollback_only.is_none()
    }

    /// The bus's own headers for a call or an answer.
    pub(crate) fn headers(&self) -> String {
        let state = lock(&self.0.state);
        header::write(&self.0.pass, &state.pins, state.rollback_only.as_deref())
    }
}

impl PartialEq for Context {
    /// Whether the two are the same party's part.
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Context {}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("id", &self.id()).finish_non_exhaustive()
    }
}

/// Something unfinished. A part that ends while this lasts makes its transaction rollback-only.
#[doc(hidden)]
#[derive(Debug)]
pub struct Work(Context);

/// How a call in a transaction has ended.
pub(crate) enum CallEnding<'a> {
    NotStarted,
    Replied(HeadersRef<'a>),
    Failed(&'a str),
}

impl Work {
    #[cfg(feature = "tokio")]
    pub(crate) fn context(&self) -> &Context {
        &self.0
    }

    /// The call has been sent to `instance`. Calls that overlap with it go there too.
    pub(crate) fn placed(&self, service: u32, instance: ClientId) {
        let mut state = lock(&self.0.0.state);
        match state.pins.iter_mut().find(|pin| pin.service == service) {
            Some(pin) => pin.is_firm = true,
            None => state.pins.push(Pin { service, instance, is_firm: false }),
        }
    }

    pub(crate) fn ended(&self, service: u32, ending: CallEnding<'_>) {
        let (pass, mut state) = (&self.0.0.pass, lock(&self.0.0.state));
        // The answer says whether its instance has a branch.
        state.pins.retain(|pin| pin.is_firm || pin.service != service);
        state.has_worked |= !matches!(ending, CallEnding::NotStarted);
        match ending {
            CallEnding::NotStarted => {}
            CallEnding::Failed(reason) => state.mark(reason),
            CallEnding::Replied(headers) => match Carried::read(headers) {
                Some(carried) if carried.pass == *pass => state.absorb(&carried),
                _ => state.mark("a service answered from outside the transaction"),
            },
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        lock(&self.0.0.state).unfinished -= 1;
    }
}
