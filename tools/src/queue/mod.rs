//! Durable queues: the commands that use them, and the service that `ringbus up` runs for each.

mod absence;
mod backup;
mod batch;
mod branches;
mod consumers;
mod coordinator;
mod deaths;
mod feeder;
mod initiating;
mod operations;
mod recovery;
mod service;
mod settings;
mod store;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Subcommand};
use ringbus::queue::wire::Operation;
use ringbus::queue::{Envelope, OnReply, Queue, Source};
use ringbus::{Endpoint, Error, ErrorKind, Message, Result, Subscribe};
use serde_json::json;

pub use ringbus::queue::wire::SERVER_PREFIX;

pub use self::settings::{Settings, check_pattern, subscribed};
pub use self::store::FORMAT;
pub use self::store::OVERHEAD;
use crate::client::{
    Attributes, Run, SUPERVISOR_TIMEOUT, connect, send_input, stop_on_signal, stop_signals,
};
use crate::exit::{self, say};
use crate::json::{for_terminal, message_line};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Store standard input as one message, and return once it is on disk
    Enqueue(Enqueue),
    /// Print the oldest message of a queue, and then remove it
    Dequeue(Dequeue),
    /// Look after durable queues
    #[command(subcommand)]
    Queue(Manage),
}

#[derive(Debug, Subcommand)]
pub enum Manage {
    /// List a queue's dead letters, as one JSON object a line
    Dead {
        /// The queue
        queue: String,
    },
    /// Put dead letters back, with all their tries
    #[command(group = clap::ArgGroup::new("which").required(true).args(["id", "all"]))]
    // clap would print the group before the queue, which is not an order that it accepts.
    #[command(override_usage = "ringbus queue revive <QUEUE> <ID|--all>")]
    Revive {
        /// The queue
        queue: String,
        /// The dead letter
        id: Option<u64>,
        /// All of them
        #[arg(long)]
        all: bool,
    },
    /// Copy a running queue to a new file, as it is at one moment
    Backup {
        /// The queue
        queue: String,
        /// The file to make
        file: PathBuf,
    },
    #[command(hide = true)]
    Serve(Settings),
    #[command(hide = true)]
    Subscribe {
        #[arg(long)]
        name: String,
        #[arg(long)]
        event: Vec<String>,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        let (queue, result) = match &self {
            Self::Enqueue(enqueue) => return enqueue.run(),
            Self::Dequeue(dequeue) => (&dequeue.queue, dequeue.run()),
            Self::Queue(Manage::Dead { queue }) => (queue, list_dead(queue)),
            Self::Queue(Manage::Revive { queue, id, .. }) => (queue, revive(queue, *id)),
            Self::Queue(Manage::Backup { queue, file }) => (queue, back_up(queue, file)),
            Self::Queue(Manage::Serve(settings)) => return service::run(settings),
            Self::Queue(Manage::Subscribe { name, event }) => return subscribe(name, event),
        };
        result.map_err(|error| absence::explain(queue, error))
    }
}

#[derive(Debug, Args)]
pub struct Enqueue {
    /// The queue
    queue: String,
    /// Give up after this long, such as 500ms or 2s
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Do not offer the message until this long after it is stored, such as 30s or 2h
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    delay: Option<Duration>,
    /// Have the queue call this service with the message
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// Store the service's reply, for `dequeue --replies`
    #[arg(long, requires = "service")]
    keep_reply: bool,
    #[command(flatten)]
    attributes: Attributes,
    /// Store each line as a message of its own, without its newline, as it arrives
    #[arg(long)]
    lines: bool,
    /// Print each message's id, once it is on disk
    #[arg(long)]
    print_id: bool,
}

impl Enqueue {
    fn run(&self) -> Result<()> {
        self.attributes.check()?;
        if self.print_id {
            require_output("stored")?;
        }
        let endpoint = connect("ringbus enqueue", Duration::ZERO, self.timeout)?;
        let queue = Queue::new(&endpoint, &self.queue);
        let mut is_read = true;
        send_input(self.lines, endpoint.max_message(), |body| {
            let stored = self.store(&queue, self.attributes.message(body, self.timeout));
            let id = stored.map_err(|error| absence::explain(&self.queue, error))?;
            // The rest of the input is stored even if nobody reads the ids any more.
            is_read = is_read && (!self.print_id || print_id(id)?);
            Ok(())
        })?;
        let message = "all of the input is stored, but nothing reads its ids on standard output";
        if is_read { Ok(()) } else { Err(Error::new(ErrorKind::PeerDied, message)) }
    }

    fn store(&self, queue: &Queue<'_>, message: Message<'_>) -> Result<u64> {
        let on_reply = if self.keep_reply { OnReply::Keep } else { OnReply::Discard };
        match (&self.service, self.delay.filter(|delay| !delay.is_zero())) {
            (None, None) => queue.enqueue(message),
            (None, Some(delay)) => queue.enqueue_after(delay, message),
            (Some(service), None) => queue.enqueue_call(service, message, on_reply),
            (Some(service), Some(delay)) => {
                queue.enqueue_call_after(delay, service, message, on_reply)
            }
        }
    }
}

/// Fails before any message is stored or taken, as `verb` says, if what is printed would be lost.
fn require_output(verb: &str) -> Result<()> {
    if ringbus_ipc::process::output_is_unwritable() {
        let message = format!("standard output is not open for writing, so no message was {verb}");
        return Err(Error::new(ErrorKind::System, message));
    }
    Ok(())
}

/// Returns false if the reader of standard output has gone.
fn print_id(id: u64) -> Result<bool> {
    exit::print(format!("{id}\n")).map_err(|error| {
        Error::new(error.kind(), format!("{}; the message is stored as {id}", error.message()))
    })
}

#[derive(Debug, Args)]
pub struct Dequeue {
    /// The queue
    queue: String,
    /// Wait no longer than this for a message, such as 0s or 500ms
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Take a dead letter
    #[arg(long, group = "source")]
    dead: bool,
    /// Take a reply that was kept from this service
    #[arg(long, value_name = "SERVICE", group = "source")]
    replies: Option<String>,
    /// Take a message that still waits for this service
    #[arg(long, value_name = "SERVICE", group = "source")]
    calls: Option<String>,
    /// Print a JSON object on one line, with the message's id, headers, label, code and body
    #[arg(long)]
    json: bool,
}

impl Dequeue {
    fn run(&self) -> Result<()> {
        require_output("taken")?;
        let run = Run::begin();
        let answer_timeout = self.timeout.filter(|timeout| !timeout.is_zero());
        let endpoint = connect("ringbus dequeue", Duration::ZERO, answer_timeout)?;
        let source =
            (self.replies.clone().map(Source::Replies).or(self.calls.clone().map(Source::Calls)))
                .unwrap_or(if self.dead { Source::DeadLetters } else { Source::Messages });
        let held = Queue::new(&endpoint, &self.queue)
            .dequeue_from(&source, self.timeout.unwrap_or(Duration::MAX))
            .inspect_err(|error| {
                if error.kind() == ErrorKind::Stopping {
                    run.note_drained();
                }
            })?
            .ok_or_else(|| {
                Error::new(ErrorKind::TimedOut, format!("queue {:?} has no message", self.queue))
            })?;
        let about = json!({"id": held.envelope().id});
        let line = self.json.then(|| message_line(about, held.body()));
        match deliver(line.as_ref().map_or(held.body(), |line| line.as_bytes())) {
            Ok(()) => held.acknowledge(),
            Err(error) => {
                // The message is not at fault, so no try is counted. If the release fails, the
                // message is still offered again.
                _ = held.release();
                let message = format!("{}; the message stays in the queue", error.message());
                Err(Error::new(error.kind(), message))
            }
        }
    }
}

/// Writes a body to standard output. A file is synced, as it is about to hold the only copy.
fn deliver(body: &[u8]) -> Result<()> {
    if !exit::print(body)? {
        return Err(Error::new(ErrorKind::PeerDied, "nothing reads standard output"));
    }
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    if output.metadata()?.is_file() {
        output.sync_data()?;
    }
    Ok(())
}

fn manager() -> Result<Endpoint> {
    connect("ringbus queue", Duration::ZERO, None)
}

fn list_dead(queue: &str) -> Result<()> {
    let (endpoint, mut after) = (manager()?, 0);
    loop {
        let page = Queue::new(&endpoint, queue).dead_letters(after)?;
        let Some(last) = page.last() else { return Ok(()) };
        after = last.id;
        if !exit::print(page.iter().map(describe).collect::<String>())? {
            return Ok(());
        }
    }
}

fn describe(envelope: &Envelope) -> String {
    let Envelope { id, size, uid, tries, failure, event, service, .. } = envelope;
    let object = json!({
        "id": id, "size": size, "age_seconds": envelope.age().as_secs(), "uid": uid,
        "tries": tries, "failure": failure, "event": event, "service": service,
    });
    for_terminal(&format!("{object}\n"))
}

fn revive(queue: &str, id: Option<u64>) -> Result<()> {
    let endpoint = manager()?;
    let count = match (Queue::new(&endpoint, queue), id) {
        (all, None) => all.revive_all()?,
        (one, Some(id)) if one.revive(id)? => 1,
        (_, Some(id)) => {
            let message = format!("queue {queue:?} has no dead letter {id} that nobody holds");
            return Err(Error::new(ErrorKind::Failed, message));
        }
    };
    say(format_args!("put back {count} message{}", if count == 1 { "" } else { "s" }));
    Ok(())
}

fn back_up(queue: &str, file: &Path) -> Result<()> {
    let count = backup::save(&manager()?, queue, file)?;
    say(format_args!("copied {count} message{} to {file:?}", if count == 1 { "" } else { "s" }));
    Ok(())
}

/// Holds a queue's subscriptions. The events go from their posters straight to its service.
fn subscribe(queue: &str, patterns: &[String]) -> Result<()> {
    let signals = stop_signals()?;
    let endpoint = connect(&format!("ringbus queue-events {queue}"), SUPERVISOR_TIMEOUT, None)?;
    stop_on_signal(signals, endpoint.stopper());
    for pattern in patterns {
        endpoint.subscribe(Subscribe::to(pattern).deliver_to(Operation::Enqueue.service(queue)))?;
    }
    endpoint.advertise(&subscribed(queue), |request| request.reply(b""))?;
    endpoint.run()
}
