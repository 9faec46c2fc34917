//! Delayed delivery.

use std::time::Duration;

use super::wire::{Options, Target, too_old};
use super::{OnReply, Queue, answer};
use crate::{ErrorKind, Message, Reply, Result};

impl Queue<'_> {
    /// As [`enqueue`](Self::enqueue), but the message is not offered until `delay` after it was
    /// stored. Later messages go ahead of it meanwhile.
    ///
    /// ```no_run
    /// # let endpoint = ringbus::connect()?;
    /// let reminders = ringbus::queue::Queue::new(&endpoint, "reminders");
    /// reminders.enqueue_after(std::time::Duration::from_secs(240), "the tea is ready")?;
    /// # Ok::<(), ringbus::Error>(())
    /// ```
    ///
    /// # Errors
    /// Also [`Invalid`](ErrorKind::Invalid) for a delay of more than 100 years, and
    /// [`Protocol`](ErrorKind::Protocol) if the queue's service is too old to know delays.
    pub fn enqueue_after<'m>(
        &self,
        delay: Duration,
        message: impl Into<Message<'m>>,
    ) -> Result<u64> {
        self.enqueue_with(options(delay, None)?, message.into())
    }

    /// As [`enqueue_call`](Self::enqueue_call), with a delay as in
    /// [`enqueue_after`](Self::enqueue_after).
    pub fn enqueue_call_after<'m>(
        &self,
        delay: Duration,
        service: &str,
        message: impl Into<Message<'m>>,
        on_reply: OnReply,
    ) -> Result<u64> {
        self.enqueue_with(options(delay, Some((service, on_reply)))?, message.into())
    }

    fn enqueue_with(&self, options: Message<'_>, message: Message<'_>) -> Result<u64> {
        stored(&self.name, self.converse(message, options))
    }
}

/// The piece that follows a delayed message.
pub(crate) fn options(delay: Duration, call: Option<(&str, OnReply)>) -> Result<Message<'static>> {
    let target = call.map(|(service, on_reply)| Target {
        service: service.into(),
        keep_reply: on_reply == OnReply::Keep,
    });
    Message::encode(&Options { target, delay })
}

/// The id in the reply to a delayed message. A service of version 1 refuses the [`Options`] as a
/// body of the wrong type, and stores nothing.
pub(crate) fn stored(queue: &str, reply: Result<Reply>) -> Result<u64> {
    match reply {
        Err(error) if error.kind() == ErrorKind::WrongType => {
            Err(too_old(queue, "delay a message"))
        }
        reply => answer(queue, reply),
    }
}
