//! What the configuration says of one queue.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use ringbus::queue::wire::PREFIX;
use ringbus::{Error, ErrorKind, Result, Subscribe};

/// Leaves room for the prefixes of its services.
const MAX_NAME: usize = 200;
const MAX_CONCURRENCY: usize = 1024;
/// How often the delay before a retry doubles.
const MAX_DOUBLINGS: u64 = 6;
pub const YEAR: Duration = Duration::from_secs(31_557_600);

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
    #[arg(long)]
    pub dead_letter_code: Option<usize>,
    /// If set, each call to a service is made in a transaction of its own.
    #[arg(long, value_parser = humantime::parse_duration)]
    pub transaction_timeout: Option<Duration>,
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
            dead_letter_code: None,
            transaction_timeout: None,
        }
    }

    /// How long a message waits once this many of its tries have failed.
    pub fn delay_after(&self, tries: u64) -> Duration {
        self.retry_delay.min(YEAR) * (1 << tries.saturating_sub(1).min(MAX_DOUBLINGS))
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
        if self.path.as_os_str().is_empty() || self.path.is_dir() {
            return Err(invalid(format!(
                "`path` must name the queue's file; write path = \"{}.db\"",
                self.name
            )));
        }
        let zero = [
            ("max_size", self.max_size == 0),
            ("max_messages", self.max_messages == Some(0)),
            ("max_tries", self.max_tries == 0),
            ("dead_letter_code", self.dead_letter_code == Some(0)),
            ("transaction_timeout", self.transaction_timeout == Some(Duration::ZERO)),
        ];
        if let Some((key, _)) = zero.iter().find(|(_, is_zero)| *is_zero) {
            return Err(invalid(format!("`{key}` must be more than zero")));
        }
        if !(1..=MAX_CONCURRENCY).contains(&self.concurrency) {
            return Err(invalid(format!("`concurrency` must be from 1 to {MAX_CONCURRENCY}")));
        }
        self.service.iter().try_for_each(|service| check_fed(service))
    }

    /// The flags that give these settings.
    pub fn flags(&self) -> Vec<OsString> {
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
        flags.extend(self.dead_letter_code.map(|code| format!("--dead-letter-code={code}")));
        let timeout = self.transaction_timeout.map(humantime::format_duration);
        flags.extend(timeout.map(|timeout| format!("--transaction-timeout={timeout}")));
        flags.into_iter().map(OsString::from).chain([path]).collect()
    }
}

/// The service whose presence tells the supervisor that a queue's subscriptions are in place.
pub fn subscribed(queue: &str) -> String {
    format!("{PREFIX}events.{queue}")
}

/// Checks the name of a service to feed. It cannot be another queue: the call would be made as the
/// bus's own user, and so bypass the access rules of the service that the other queue feeds.
pub fn check_fed(service: &str) -> Result<()> {
    ringbus::check_service_name(service)
        .map_err(|error| invalid(format!("in `service`, {error}")))?;
    if service.starts_with(PREFIX) {
        return Err(invalid(format!("`service` cannot be {service:?}, which is part of a queue")));
    }
    Ok(())
}

/// `place` names the setting, for the error message.
pub fn check_pattern(pattern: &str, place: &str) -> Result<()> {
    Subscribe::to(pattern).check().map_err(|error| {
        invalid(format!("in {place}, {}", error.message().replacen("the event name", "a name", 1)))
    })
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}
