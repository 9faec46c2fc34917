//! The tables `[queues.NAME]`, each of which becomes one or two managed servers.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use ringbus::queue::wire::Operation;
use ringbus::supervisor::Server;

use super::kinds::{Count, Names, PathFrom, Size, Text, Time};
use super::section::{Checked, Section};
use super::{built_in, tables};
use crate::queue::{self, SERVER_PREFIX, Settings};

/// Long, because the service checks the whole file before it is ready.
const START_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct Declared {
    pub settings: Settings,
    /// The patterns of the events that feed it.
    events: Vec<String>,
    /// The managed server that holds the file.
    server: Server,
}

/// `folder` holds the configuration file. A relative `path` starts there.
pub fn read(section: &mut Section<'_>, name: &str, folder: &Path) -> Checked<Declared> {
    let path = section.optional("path", PathFrom(folder))?;
    let (mut settings, mut events) = (Settings::new(name, path.unwrap_or_default()), Vec::new());
    section.read("max_size", Size, &mut settings.max_size)?;
    settings.max_messages = section.optional("max_messages", Count)?;
    section.read("min_free", Size, &mut settings.min_free)?;
    section.read("max_tries", Count, &mut settings.max_tries)?;
    settings.service = section.optional("service", Text)?;
    section.read("concurrency", Count, &mut settings.concurrency)?;
    section.read("retry_delay", Time, &mut settings.retry_delay)?;
    settings.dead_letter_code = section.optional("dead_letter_code", Count)?;
    settings.transaction_timeout = section.optional("transaction_timeout", Time)?;
    section.read("events", Names, &mut events)?;

    let name_of_server = format!("{SERVER_PREFIX}{name}");
    let mut server = built_in::server(&name_of_server, &["queue", "serve"], settings.flags());
    server.provides = Operation::ALL.map(|operation| operation.service(name)).into();
    (server.overlap, server.scalable, server.start_timeout) = (false, false, START_TIMEOUT);
    tables::restarts(section, &mut server)?;
    Ok(Declared { settings, events, server })
}

impl Declared {
    pub fn check(&self) -> ringbus::Result<()> {
        self.settings.check()?;
        self.events.iter().try_for_each(|pattern| queue::check_pattern(pattern, "`events`"))
    }

    /// The subscriptions have a server of their own, so that they outlive the one that holds the
    /// file, and posters wait while that one restarts.
    pub fn servers(&self) -> Vec<Server> {
        let name = &self.settings.name;
        let events = self.events.iter().map(|pattern| format!("--event={pattern}"));
        let flags = events.chain([format!("--name={name}")]).map(OsString::from).collect();
        let mut subscriber =
            built_in::server(&format!("queue-events.{name}"), &["queue", "subscribe"], flags);
        subscriber.provides = vec![queue::subscribed(name)];
        [self.server.clone()]
            .into_iter()
            .chain((!self.events.is_empty()).then_some(subscriber))
            .collect()
    }
}
