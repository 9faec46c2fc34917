//! What the configuration says of one queue, and the managed servers that follow from it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use clap::Args;
use ringbus::queue::wire::{Door, PREFIX};
use ringbus::supervisor::{Policy, Server, ServiceLimits};
use ringbus::{Error, ErrorKind, Result};

/// Leaves room for the prefixes of its services.
const MAX_NAME: usize = 200;
const MAX_CONCURRENCY: usize = 1024;
/// The whole file is read at the start.
const START_TIMEOUT: Duration = Duration::from_secs(3600);

/// Read once, since the path changes when an upgrade replaces the file.
static PROGRAM: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::current_exe().unwrap_or_else(|_| "ringbus".into()));

/// These reach the queue's service as arguments, so a reload restarts it if any has changed.
#[derive(Debug, Clone, Args)]
pub struct Settings {
    #[arg(long)]
    pub name: String,
    #[arg(long)]
    pub path: PathBuf,
    #[arg(long)]
    pub max_size: usize,
    #[arg(long)]
    pub max_messages: Option<usize>,
    #[arg(long)]
    pub min_free: usize,
    #[arg(long)]
    pub max_tries: usize,
    #[arg(long)]
    pub service: Option<String>,
    #[arg(long)]
    pub concurrency: usize,
    #[arg(long, value_parser = humantime::parse_duration)]
    pub retry_delay: Duration,
}

impl Settings {
    /// The defaults.
    pub fn new(name: &str, path: PathBuf) -> Self {
        Self {
            name: name.into(),
            path,
            max_size: 1 << 30,
            max_messages: None,
            min_free: 32 << 20,
            max_tries: 5,
            service: None,
            concurrency: 1,
            retry_delay: Duration::from_secs(1),
        }
    }

    pub fn check(&self) -> Result<()> {
        // Rules match it as they would an event's name.
        check_pattern(&self.name, "the queue's name")?;
        if self.name.len() > MAX_NAME || self.name.split('.').any(|part| ["*", ">"].contains(&part))
        {
            return Err(invalid(format!(
                "a queue's name has at most {MAX_NAME} bytes, and is no pattern"
            )));
        }
        if self.path.as_os_str().is_empty() {
            return Err(invalid(format!(
                "a queue needs a file; write path = \"{}.db\"",
                self.name
            )));
        }
        let zero = [
            ("max_size", self.max_size == 0),
            ("max_messages", self.max_messages == Some(0)),
            ("max_tries", self.max_tries == 0),
            ("retry_delay", self.retry_delay.is_zero()),
        ];
        if let Some((key, _)) = zero.iter().find(|(_, is_zero)| *is_zero) {
            return Err(invalid(format!("`{key}` must be more than zero")));
        }
        if !(1..=MAX_CONCURRENCY).contains(&self.concurrency) {
            return Err(invalid(format!("`concurrency` must be from 1 to {MAX_CONCURRENCY}")));
        }
        self.service.iter().try_for_each(|service| {
            check_pattern(service, "`service`")?;
            check_fed(service)
        })
    }

    /// The server that holds the file.
    pub fn server(&self) -> Server {
        let mut path = OsString::from("--path=");
        path.push(&self.path);
        let mut flags = vec![
            format!("--name={}", self.name),
            format!("--max-size={}", self.max_size),
            format!("--min-free={}", self.min_free),
            format!("--max-tries={}", self.max_tries),
            format!("--concurrency={}", self.concurrency),
            format!("--retry-delay={}", humantime::format_duration(self.retry_delay)),
        ];
        flags.extend(self.max_messages.map(|most| format!("--max-messages={most}")));
        flags.extend(self.service.iter().map(|service| format!("--service={service}")));
        let mut server = managed("queue", &self.name, "serve", flags);
        server.command.push(path);
        server.provides = Door::ALL.map(|door| door.service(&self.name)).into();
        (server.overlap, server.start_timeout) = (false, START_TIMEOUT);
        server
    }

    /// The server that holds the subscriptions, if there are any. It is apart from the one that
    /// holds the file so that they outlive that one, and posters wait for its successor.
    pub fn subscriber(&self, events: &[String]) -> Result<Option<Server>> {
        events.iter().try_for_each(|pattern| check_pattern(pattern, "`events`"))?;
        let mut flags = vec![format!("--name={}", self.name)];
        flags.extend(events.iter().map(|pattern| format!("--event={pattern}")));
        let mut server = managed("queue-events", &self.name, "subscribe", flags);
        server.provides = vec![subscribed(&self.name)];
        Ok((!events.is_empty()).then_some(server))
    }
}

/// The service whose presence tells the supervisor that a queue's subscriptions are in place.
pub fn subscribed(queue: &str) -> String {
    format!("{PREFIX}events.{queue}")
}

/// One queue would reach another as the bus's own user, past the rules for what that one feeds.
pub fn check_fed(service: &str) -> Result<()> {
    if service.starts_with(PREFIX) {
        return Err(invalid(format!("`service` cannot be {service:?}, which is part of a queue")));
    }
    Ok(())
}

fn managed(role: &str, queue: &str, command: &str, flags: Vec<String>) -> Server {
    let mut server = Server::new(format!("{role}.{queue}"), [PROGRAM.as_os_str()]);
    server.command.extend(["queue", command].map(OsString::from));
    server.command.extend(flags.into_iter().map(OsString::from));
    server
}

/// Has the library judge a pattern.
fn check_pattern(pattern: &str, place: &str) -> Result<()> {
    let (mut policy, mut limits) = (Policy::default(), ServiceLimits::default());
    limits.pattern = pattern.into();
    policy.services.push(limits);
    policy.check().map_err(|error| {
        invalid(format!("in {place}, {}", error.message().replacen("the event name", "a name", 1)))
    })
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}
