//! The transactions in which the feeder calls services, begun and ended without waiting.

use std::rc::Rc;
use std::time::{Duration, Instant};

use ringbus::{Conversation, Endpoint, Message};
use ringbus_transactions::crash::{self, Point};
use ringbus_transactions::wire::{BEGIN_SERVICE, Begin, Begun, End};
use ringbus_transactions::{Context, initiator};

use super::coordinator::{self, RETRY, decode, is_busy};
use crate::exit::say;

/// How soon to try again when the coordinator is absent, or has refused.
const LATER: Duration = Duration::from_millis(250);

/// A transaction that the queue has begun. Dropping it before it is decided rolls it back.
pub struct Own {
    pub context: Context,
    conversation: Conversation<'static>,
    is_lost: bool,
    has_ended: bool,
}

impl Own {
    /// Takes in what the coordinator has said. A rollback's reason goes to the context.
    pub fn poll(&mut self) {
        loop {
            let piece = self.conversation.try_receive();
            let is_last = !matches!(piece, Ok(Some(ringbus::Piece::Data(_))));
            if !self.has_ended && !matches!(piece, Ok(None)) {
                (self.has_ended, self.is_lost) = (true, piece.is_err());
                initiator::heard(&self.context, piece);
            }
            if is_last {
                return;
            }
        }
    }

    /// Whether the coordinator has said how it ended, or has gone.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Whether the coordinator has gone without a word. A failure is then no fault of the message's.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Asks for a commit, or for a rollback if it is rollback-only. The queue's own branch learns
    /// what is decided. If the word cannot be sent, that branch is rolled back when this times out.
    pub fn end(&self) {
        let word = initiator::last_word(&self.context, End::Commit);
        _ = Message::encode(&word).and_then(|word| self.conversation.try_send(word));
        crash::reached(Point::CommitAsked);
    }
}

/// Begins transactions, as many as the feeder has messages for.
pub struct Initiator {
    timeout: Duration,
    beginning: Vec<Conversation<'static>>,
    begun: Vec<Own>,
    next_try: Option<Instant>,
    last_complaint: String,
}

impl Initiator {
    pub fn new(timeout: Duration) -> Self {
        let (beginning, begun, next_try, last_complaint) = Default::default();
        Self { timeout, beginning, begun, next_try, last_complaint }
    }

    pub fn due(&self) -> Option<Instant> {
        self.next_try
    }

    /// Takes in the coordinator's answers.
    pub fn poll(&mut self, endpoint: &Endpoint) {
        self.next_try.take_if(|at| *at <= Instant::now());
        for conversation in std::mem::take(&mut self.beginning) {
            match decode(conversation.try_receive()) {
                None => self.beginning.push(conversation),
                Some(Ok(Begun(pass))) => {
                    let (context, is_lost, has_ended) = (endpoint.initiate(pass), false, false);
                    self.begun.push(Own { context, conversation, is_lost, has_ended });
                    self.last_complaint.clear();
                }
                Some(Err(error)) => self.failed(error),
            }
        }
    }

    pub fn is_ready(&self) -> bool {
        !self.begun.is_empty()
    }

    pub fn take(&mut self) -> Option<Own> {
        self.begun.pop()
    }

    /// Asks for transactions until `count` are on their way, each of which wakes the loop. Those
    /// that have not been taken are dropped, so that no message gets one whose time is partly used.
    pub fn want(&mut self, endpoint: &Rc<Endpoint>, count: usize) {
        self.begun.clear();
        while self.beginning.len() < count && self.next_try.is_none() {
            match coordinator::converse(endpoint, BEGIN_SERVICE, &Begin(self.timeout)) {
                Ok(conversation) => self.beginning.push(conversation),
                Err(error) => self.failed(error),
            }
        }
    }

    fn failed(&mut self, error: ringbus::Error) {
        let is_brief = is_busy(&error);
        self.next_try = Some(Instant::now() + if is_brief { RETRY } else { LATER });
        let complaint = initiator::not_begun(error).to_string();
        if !is_brief && complaint != self.last_complaint {
            say(format_args!("messages wait to be fed: {complaint}"));
            self.last_complaint = complaint;
        }
    }
}
