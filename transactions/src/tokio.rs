//! Beginning and ending a transaction on tokio.

use std::ops::Deref;
use std::time::Duration;

use ringbus::tokio::{Conversation, Endpoint, Request, current_transaction, scope};
use ringbus::{Error, ErrorKind, Message, Piece, Result};
use tokio::time::timeout;

use crate::crash::{self, Point};
use crate::initiator::{self, BEGIN_TRIES, PATIENCE};
use crate::wire::{BEGIN_SERVICE, End};
use crate::{Answer, Context, Failure};

/// A transaction, in its initiator's hands. Dropping it rolls it back.
///
/// Many tasks share an endpoint, so only the calls inside its [`scope`](Self::scope) are part of it.
/// Each other method is as that of the [blocking transaction](crate::Transaction).
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint) -> ringbus::Result<()> {
/// use ringbus_transactions::tokio::Transaction;
///
/// let transaction = Transaction::begin(&endpoint, std::time::Duration::from_secs(30)).await?;
/// let transfer = async {
///     endpoint.call("debit", "alice 10").await?;
///     endpoint.call("credit", "bob 10").await
/// };
/// transaction.scope(transfer).await?;
/// transaction.commit().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping a transaction rolls it back"]
pub struct Transaction {
    conversation: Conversation,
    context: Context,
}

async fn receive(conversation: &Conversation, limit: Duration) -> Result<Option<Piece>> {
    timeout(limit, conversation.receive()).await.ok().transpose()
}

impl Transaction {
    /// Begins a transaction. If it is dropped, none is left open.
    pub async fn begin(endpoint: &Endpoint, limit: Duration) -> Result<Self> {
        let request = initiator::begin(current_transaction(), limit)?;
        let attempt = async || {
            let opened = timeout(PATIENCE, endpoint.converse(BEGIN_SERVICE, request.clone())).await;
            let late = |_| Error::new(ErrorKind::TimedOut, "the coordinator has not started");
            let conversation = opened.map_err(late)??;
            let pass = initiator::begun(receive(&conversation, PATIENCE).await)?;
            Ok(Self { conversation, context: endpoint.initiate(pass) })
        };
        let mut opened = attempt().await;
        for _ in 1..BEGIN_TRIES {
            if opened.as_ref().is_err_and(initiator::should_retry) {
                opened = attempt().await;
            }
        }
        opened.map_err(initiator::not_begun)
    }

    /// Runs `work` with this as its current transaction. The result can be spawned.
    pub fn scope<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        scope(self.context.clone(), work)
    }

    /// Why it can only be rolled back, if that is known.
    pub fn rollback_only(&self) -> Option<String> {
        initiator::heard(self, self.conversation.try_receive());
        self.context.rollback_only()
    }

    /// Commits it. If this is dropped, the transaction may or may not commit.
    pub async fn commit(self) -> Result<(), Failure> {
        self.end(End::Commit).await
    }

    /// As [`commit`](Self::commit), and returns once the decision is on disk.
    pub async fn decide(self) -> Result<(), Failure> {
        self.end(End::Decide).await
    }

    /// Rolls it back, and waits for the resources to release their locks.
    pub async fn rollback(self) {
        _ = self.end(initiator::rollback()).await;
    }

    async fn end(self, wish: End) -> Result<(), Failure> {
        self.rollback_only();
        let word = initiator::last_word(&self, wish);
        // If this fails, the next piece or its absence says why.
        if let Ok(message) = Message::encode(&word) {
            _ = timeout(PATIENCE, self.conversation.send(message)).await;
        }
        crash::reached(Point::CommitAsked);
        let piece = receive(&self.conversation, initiator::time_to_answer(&self)).await;
        initiator::outcome(word, piece)
    }
}

impl Deref for Transaction {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.context.end();
    }
}

/// Answers `request` with what `work` gives, as the blocking [`automatic`](crate::automatic) does.
/// `work` runs in the request's transaction, or else in one of its own that times out after `limit`.
///
/// ```
/// # async fn example(endpoint: ringbus::tokio::Endpoint, request: ringbus::tokio::Request) -> ringbus::Result<()> {
/// use ringbus_transactions::{Answer, tokio::automatic};
///
/// automatic(&endpoint, &request, std::time::Duration::from_secs(30), async {
///     endpoint.call("debit", request.body()).await?;
///     Ok(Answer::Reply("done".into()))
/// }).await
/// # }
/// ```
pub async fn automatic(
    endpoint: &Endpoint,
    request: &Request,
    limit: Duration,
    work: impl Future<Output = Result<Answer>>,
) -> Result<()> {
    let answer = match request.transaction() {
        Some(callers) => scope(callers.clone(), work).await?,
        None => {
            let own = match Transaction::begin(endpoint, limit).await {
                Ok(own) => own,
                Err(error) => return request.reject(&error),
            };
            let answer = own.scope(work).await;
            match answer {
                Ok(Answer::Reply(_)) => own.commit().await?,
                _ => own.rollback().await,
            }
            answer?
        }
    };
    match answer {
        Answer::Reply(reply) => request.reply(reply),
        Answer::Fail(failure) => request.fail(failure),
    }
}
