//! Taking a message from a durable queue, and holding it.

use ringbus_ipc::clock::{self, NEVER};
use tokio::runtime::Handle;

use super::timeout::{unless, within};
use super::{Conversation, Endpoint};
use crate::error::{Error, ErrorKind, Result};
use crate::message::Message;
use crate::queue::dead_letter::explain_refusal;
use crate::queue::taking::{Taken, Taking};
use crate::queue::transaction::Part;
use crate::queue::wire::{Offer, Verdict, kept_reason};
use crate::queue::{Envelope, GRACE, unless_answered};
use crate::received::{Body, Piece, Reply};
use crate::transaction::Context;

/// A message that no other consumer is offered while this lasts, as the
/// [blocking one](crate::queue::Held) is. Dropping it, or dying, counts as a failed try. If one of
/// its futures is dropped, either that counts or the verdict does. Its part in a transaction is
/// as the blocking one's too.
///
/// ```
/// # async fn example(orders: ringbus::tokio::Queue) -> ringbus::Result<()> {
/// let held = orders.dequeue().await?;
/// match held.body().to_text() {
///     Ok(_order) => held.acknowledge().await,
///     Err(error) => held.dead_letter(error.message()).await,
/// }
/// # }
/// ```
#[derive(Debug)]
#[must_use = "a message that is not acknowledged is offered again"]
pub struct Held {
    conversation: Conversation,
    envelope: Envelope,
    body: Body,
    part: Option<Part>,
}

impl Held {
    /// Its body, with the label and the code that it was enqueued with.
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// What the queue knows of it.
    pub fn envelope(&self) -> &Envelope {
        &self.envelope
    }

    /// Removes it from the queue, and returns once that is synced to disk. In a transaction, the
    /// commit removes it.
    pub async fn acknowledge(self) -> Result<()> {
        self.settle(Verdict::Acknowledge).await
    }

    /// Has it removed when `transaction` commits, as if it had been dequeued in that.
    pub async fn acknowledge_in(mut self, transaction: &Context) -> Result<()> {
        Part::replace(&mut self.part, transaction)?;
        self.acknowledge().await
    }

    /// Counts a failed try. It is offered again after the queue's `retry_delay`, or after its last
    /// try becomes a dead letter.
    pub async fn fail(self, reason: &str) -> Result<()> {
        self.settle(Verdict::Fail(kept_reason(reason).into())).await
    }

    /// Gives it back without counting a try.
    pub async fn release(self) -> Result<()> {
        self.settle(Verdict::Release).await
    }

    /// Makes it a dead letter at once, however many tries it has left.
    pub async fn dead_letter(self, reason: &str) -> Result<()> {
        self.settle(Verdict::DeadLetter(kept_reason(reason).into())).await.map_err(explain_refusal)
    }

    async fn settle(mut self, verdict: Verdict) -> Result<()> {
        let word = Message::encode(&Part::word(&mut self.part, verdict))?;
        let answer = conclude(self.conversation, word).await.map(drop);
        Part::answered(self.part, answer)
    }
}

/// Says the last word, and waits for the reply.
pub(super) async fn conclude(conversation: Conversation, word: Message<'_>) -> Result<Reply> {
    unless_answered(conversation.send(word).await)?;
    conversation.finish().await
}

/// One conversation with the queue's service.
pub(super) async fn take(endpoint: &Endpoint, taking: &Taking<'_>) -> Result<Taken<Held>> {
    let deadline = clock::after(taking.left());
    let ask = taking.ask()?.outside_transaction();
    let opening = within(deadline, endpoint.converse(&taking.service, ask));
    let opened = unless_leaving(endpoint, opening).await?.ok_or_else(|| taking.silent())??;
    let mut waiting = Waiting(Some(opened));
    let conversation = waiting.0.as_ref().expect("it has just been opened");
    let next = async || taking.body(within(deadline, conversation.receive()).await.transpose()?);
    let offered = async {
        let offer = unless_leaving(endpoint, next()).await??.decode()?;
        let body = if let Offer::Message(_) = offer { next().await? } else { Body::default() };
        Ok((offer, body))
    };
    let offered: Result<_> = offered.await;
    if offered.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stopping) {
        // Here and not in a task, since the program is about to exit.
        decline(conversation).await;
    }
    let conversation = waiting.0.take().expect("only this and the destructor take it");
    Ok(match offered? {
        (Offer::Message(envelope), body) => match taking.part() {
            Ok(part) => Taken::Held(Held { conversation, envelope, body, part }),
            Err(error) => {
                decline(&conversation).await;
                return Err(error);
            }
        },
        (Offer::Nothing, _) => Taken::Nothing,
        (Offer::AskAgain, _) => Taken::AskAgain,
    })
}

/// Fails with `Stopping` in place of `future`'s output, once a consumer's loop should end.
async fn unless_leaving<T>(endpoint: &Endpoint, future: impl Future<Output = T>) -> Result<T> {
    let leaving = async {
        match endpoint.shared.until(NEVER, |engine| engine.stopping_with_no_call()).await {
            Ok(()) => Error::stopping(),
            Err(stall) => stall.into_error("dequeue", true),
        }
    };
    // A stop comes first, so that a queue which is never empty cannot keep its consumer.
    unless(leaving, future).await.map_or_else(Ok, Err)
}

/// A conversation in which a message may be on its way. If the wait's future is dropped, a task
/// gives that message back, so that it loses no try.
struct Waiting(Option<Conversation>);

impl Drop for Waiting {
    fn drop(&mut self) {
        if let (Some(conversation), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(async move { decline(&conversation).await });
        }
    }
}

/// Gives up a wait for a message, and releases one that may be on its way. If the service has not
/// started the conversation, dropping it takes the request back.
async fn decline(conversation: &Conversation) {
    let Ok(release) = Message::encode(&Verdict::Release) else { return };
    if let Some(Ok(())) = within(clock::after(GRACE), conversation.send(release)).await {
        while let Some(Ok(Piece::Data(_))) =
            within(clock::after(GRACE), conversation.receive()).await
        {}
    }
}
