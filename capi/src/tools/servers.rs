//! The servers that Tuxedo supplies, and that an application lists among its own.

use std::time::Duration;

use lexopt::{Arg, Parser, ValueExt};
use ringbus::queue::{CORRELATION_ID, Held, Queue};
use ringbus::{Body, Builder, Endpoint, ErrorKind, Message, Outcome};
use ringbus_transactions::Transaction;

use super::command::{Failure, Result};
use crate::error::log;
use crate::events::broker;
use crate::queues::control::{FAILURE_QUEUE, REPLY_QUEUE};

pub const FORWARD_USAGE: &str = "-- -q QUEUE[=SERVICE][,...] [-d] [-n] [-t SECONDS]";
/// How soon a service that is not there is tried again.
const ABSENT_DELAY: Duration = Duration::from_millis(500);

/// `TMUSREVT`. Its options are about Tuxedo's own files and timers, so it takes no notice of them.
pub fn event_broker() -> Result {
    Ok(broker::serve(&Builder::new().name("TMUSREVT").connect()?)?)
}

/// `TMQFORWARD`, which calls a service with each message of a queue, and stores the reply in the
/// message's reply queue, all in one transaction.
pub fn forward(arguments: &mut Parser) -> Result {
    let (mut queues, mut drops_failures, mut timeout) = (Vec::new(), false, None);
    let mut uses_transactions = true;
    arguments.raw_args()?.find(|word| word == "--");
    while let Some(argument) = arguments.next()? {
        match argument {
            Arg::Short('q') => {
                queues.extend(arguments.value()?.string()?.split(',').map(String::from))
            }
            Arg::Short('d') => drops_failures = true,
            Arg::Short('b' | 't') => {
                timeout = Some(Duration::from_secs(arguments.value()?.parse()?))
            }
            // It waits for messages and does not poll.
            Arg::Short('i') => _ = arguments.value()?,
            Arg::Short('n') => uses_transactions = false,
            other => return Err(other.unexpected().into()),
        }
    }
    if queues.is_empty() {
        return Err(Failure::Usage("name the queues with -q".into()));
    }
    let (report, ended) = std::sync::mpsc::channel();
    for pair in queues {
        let report = report.clone();
        std::thread::spawn(move || {
            let (queue, service) = pair.split_once('=').unwrap_or((&pair, &pair));
            let ran = Builder::new().name("TMQFORWARD").connect().and_then(|endpoint| {
                let (endpoint, queue) = (&endpoint, Queue::new(&endpoint, queue));
                Forwarder { endpoint, queue, service, drops_failures, uses_transactions, timeout }
                    .run()
            });
            _ = report.send(ran);
        });
    }
    drop(report);
    Ok(ended.into_iter().collect::<ringbus::Result<()>>()?)
}

/// Gives a message back, at no cost to its tries, since something that it needs is not there.
fn postpone(held: Held<'_>) -> ringbus::Result<()> {
    held.release().map(|()| std::thread::sleep(ABSENT_DELAY))
}

struct Forwarder<'a> {
    endpoint: &'a Endpoint,
    queue: Queue<'a>,
    service: &'a str,
    /// Whether a failure that has data ends a message's tries.
    drops_failures: bool,
    uses_transactions: bool,
    timeout: Option<Duration>,
}

impl Forwarder<'_> {
    fn run(&self) -> ringbus::Result<()> {
        loop {
            match self.queue.dequeue() {
                Err(error) if error.kind() == ErrorKind::Stopping => return Ok(()),
                held => self.forward(held?).unwrap_or_else(log),
            }
        }
    }

    fn forward(&self, held: Held<'_>) -> ringbus::Result<()> {
        let (id, request) = (held.envelope().id, held.body().clone());
        let message = Message::like(&request);
        let timeout = self.timeout.filter(|timeout| !timeout.is_zero()).unwrap_or(Duration::MAX);
        let begin = || Transaction::begin(self.endpoint, timeout);
        let transaction = match self.uses_transactions.then(begin).transpose() {
            Ok(transaction) => transaction,
            Err(error) => return postpone(held).and(Err(error)),
        };
        let error = match self.endpoint.call_timeout(self.service, message, timeout) {
            Ok(reply) => match (self.answer(&request, REPLY_QUEUE, reply.body()), transaction) {
                (Ok(()), None) => return held.acknowledge(),
                (Ok(()), Some(own)) => {
                    return held.acknowledge_in(&own).and_then(|()| Ok(own.commit()?));
                }
                (Err(error), _) => return held.fail(error.message()).and(Err(error)),
            },
            Err(error) => {
                transaction.into_iter().for_each(Transaction::rollback);
                error
            }
        };
        if error.kind() == ErrorKind::NoService && error.outcome() == Outcome::NotStarted {
            return postpone(held);
        }
        let failure = error.reply().map(|reply| reply.body().clone()).unwrap_or_default();
        match self.drops_failures && !failure.is_empty() {
            true => held.dead_letter(error.message()),
            false => held.fail(error.message()),
        }?;
        let is_dead = self.queue.dead_letters(id - 1)?.first().is_some_and(|dead| dead.id == id);
        if is_dead { self.answer(&request, FAILURE_QUEUE, &failure) } else { Ok(()) }
    }

    /// Stores `answer` in the queue that a header of the request names, if it has that header.
    fn answer(&self, request: &Body, header: &str, answer: &Body) -> ringbus::Result<()> {
        let Some(queue) = request.header(header) else { return Ok(()) };
        let mut message = Message::like(answer);
        if let Some(correlation) = request.header(CORRELATION_ID) {
            message = message.header(CORRELATION_ID, correlation);
        }
        Queue::new(self.endpoint, queue).enqueue(message).map(drop)
    }
}
