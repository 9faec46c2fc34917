//! Beginning and ending a transaction on a blocking endpoint.

use std::fmt;
use std::ops::Deref;
use std::rc::Rc;
use std::time::Duration;

use ringbus::{Conversation, Endpoint, Message, Request, Result};

use crate::crash::{self, Point};
use crate::initiator::{self, BEGIN_TRIES, PATIENCE};
use crate::wire::{BEGIN_SERVICE, End};
use crate::{Answer, Context, Failure};

/// A transaction, in its initiator's hands. Dropping it rolls it back.
///
/// It is its endpoint's [current](Endpoint::transaction) transaction until it ends, so that
/// endpoint's calls, streams, conversations and queues are part of it. It derefs to its [`Context`].
///
/// ```
/// # fn example(endpoint: &ringbus::Endpoint) -> ringbus::Result<()> {
/// use ringbus_transactions::{Fate, Transaction};
///
/// let transaction = Transaction::begin(endpoint, std::time::Duration::from_secs(30))?;
/// endpoint.call("debit", "alice 10")?;
/// endpoint.call("credit", "bob 10")?;
/// match transaction.commit() {
///     Ok(()) => println!("moved"),
///     Err(failure) if failure.fate() == Fate::RolledBack => println!("try again: {failure}"),
///     Err(failure) => println!("look before trying again: {failure}"),
/// }
/// # Ok(()) }
/// ```
#[must_use = "dropping a transaction rolls it back"]
pub struct Transaction<'e> {
    conversation: Conversation<'e>,
    part: Part<'e>,
}

/// The initiator's part, which ends when this is dropped.
struct Part<'e> {
    context: Context,
    endpoint: Box<dyn Deref<Target = Endpoint> + 'e>,
}

impl Part<'_> {
    fn leave(&self) {
        self.context.end();
        if self.endpoint.transaction().as_ref() == Some(&self.context) {
            self.endpoint.set_transaction(None);
        }
    }
}

impl Drop for Part<'_> {
    fn drop(&mut self) {
        self.leave();
    }
}

fn open(endpoint: &Endpoint, timeout: Duration) -> Result<(Conversation<'_>, Context)> {
    let request = initiator::begin(endpoint.transaction(), timeout)?;
    let attempt = || {
        let conversation = endpoint.try_converse_for(BEGIN_SERVICE, request.clone(), PATIENCE)?;
        let pass = initiator::begun(conversation.receive_timeout(PATIENCE))?;
        Ok((conversation, endpoint.initiate(pass)))
    };
    let mut opened = attempt();
    for _ in 1..BEGIN_TRIES {
        if opened.as_ref().is_err_and(initiator::should_retry) {
            opened = attempt();
        }
    }
    opened.map_err(initiator::not_begun)
}

impl<'e> Transaction<'e> {
    /// Begins a transaction, which is rolled back unless it is decided within `timeout`.
    /// `Duration::MAX` is no limit.
    ///
    /// # Errors
    /// [`NoService`](ringbus::ErrorKind::NoService) if the bus has no coordinator,
    /// [`Limit`](ringbus::ErrorKind::Limit) if too many transactions are open, and
    /// [`Invalid`](ringbus::ErrorKind::Invalid) if the endpoint has a current one.
    pub fn begin(endpoint: &'e Endpoint, timeout: Duration) -> Result<Self> {
        let (conversation, context) = open(endpoint, timeout)?;
        Ok(Self::new(conversation, Part { context, endpoint: Box::new(endpoint) }))
    }

    /// As [`begin`](Self::begin), with a share in the endpoint, so that the two can be stored together.
    pub fn begin_owned(endpoint: &Rc<Endpoint>, timeout: Duration) -> Result<Self> {
        let (conversation, context) = open(endpoint, timeout)?;
        let part = Part { context, endpoint: Box::new(endpoint.clone()) };
        Ok(Self::new(conversation.into_owned(endpoint)?, part))
    }

    fn new(conversation: Conversation<'e>, part: Part<'e>) -> Self {
        part.endpoint.set_transaction(Some(part.context.clone()));
        Self { conversation, part }
    }

    /// Why it can only be rolled back, if that is known. This includes what the coordinator has
    /// said, such as that a participant has died.
    pub fn rollback_only(&self) -> Option<String> {
        initiator::heard(self, self.conversation.try_receive());
        self.part.context.rollback_only()
    }

    /// Commits it. Once this has succeeded, all of its work takes effect whatever crashes. It
    /// already has, unless a resource is down, and then recovery completes that part.
    ///
    /// # Errors
    /// It is rolled back if it was rollback-only, if the reply to one of its calls has not been
    /// collected, or if a resource refuses. [`Failure::fate`] says what is known.
    pub fn commit(self) -> Result<(), Failure> {
        self.end(End::Commit)
    }

    /// As [`commit`](Self::commit), and returns once the decision is on disk. A read that follows
    /// may not see the transaction's work yet, and a heuristic result is reported only to operators.
    pub fn decide(self) -> Result<(), Failure> {
        self.end(End::Decide)
    }

    /// Rolls it back. Unlike a drop, this waits for the resources to release their locks.
    pub fn rollback(self) {
        _ = self.end(initiator::rollback());
    }

    fn end(self, wish: End) -> Result<(), Failure> {
        self.part.leave();
        self.rollback_only();
        let word = initiator::last_word(&self, wish);
        // If this fails, the next piece or its absence says why.
        _ = Message::encode(&word).and_then(|word| self.conversation.send_timeout(word, PATIENCE));
        crash::reached(Point::CommitAsked);
        let piece = self.conversation.receive_timeout(initiator::time_to_answer(&self));
        initiator::outcome(word, piece)
    }
}

impl Deref for Transaction<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.part.context
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction").field(&self.id()).finish()
    }
}

/// Makes a handler that always runs in a transaction: its caller's, or else one of its own with this
/// `timeout`. That one is committed before the reply is sent, and rolled back after an error.
///
/// ```
/// # fn example(server: &ringbus::Endpoint) -> ringbus::Result<()> {
/// use ringbus_transactions::{Answer, automatic};
///
/// server.advertise("transfer", automatic(std::time::Duration::from_secs(30), |request, _| {
///     request.endpoint().call("debit", request.body())?;
///     request.endpoint().call("credit", request.body())?;
///     Ok(Answer::Reply("moved".into()))
/// }))?;
/// # Ok(()) }
/// ```
pub fn automatic(
    timeout: Duration,
    mut handler: impl FnMut(&Request<'_>, &Context) -> Result<Answer> + Send + 'static,
) -> impl FnMut(&Request<'_>) -> Result<()> + Send + 'static {
    move |request| {
        let answer = match request.transaction() {
            Some(callers) => handler(request, callers)?,
            None => {
                let own = match Transaction::begin(request.endpoint(), timeout) {
                    Ok(own) => own,
                    Err(error) => return request.reject(&error),
                };
                let answer = handler(request, &own);
                match answer {
                    Ok(Answer::Reply(_)) => own.commit()?,
                    _ => own.rollback(),
                }
                answer?
            }
        };
        match answer {
            Answer::Reply(reply) => request.reply(reply),
            Answer::Fail(failure) => request.fail(failure),
        }
    }
}
