//! The table `[bridge]`, which becomes a managed server.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use ringbus::supervisor::Server;
use toml::de::DeValue;

use super::built_in;
use super::kinds::{Count, Kind, Names, Parsed, PathFrom, Size, Text, Time, User, quote};
use super::section::{Checked, Section};
use crate::bridge::{Options, URLS_VARIABLE, Urls};

/// Its name among the managed servers.
const NAME: &str = "bridge";
/// Time for the bridge to drain its imports, and then its exports.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(65);

/// URLs whose passwords appear neither in errors nor in the output of `ringbus check`.
struct SecretUrls;

impl Kind for SecretUrls {
    type Value = Urls;

    fn read(&self, value: &DeValue<'_>) -> Parsed<Urls> {
        let text = value.as_str().ok_or("must be one string, with commas between its URLs")?;
        let urls = Urls::from(text.to_owned());
        urls.servers().map(|_| urls)
    }

    fn write(&self, urls: &Urls) -> String {
        let shown: Vec<_> = urls.servers().iter().flatten().map(ToString::to_string).collect();
        quote(&shown.join(","))
    }
}

/// Relative paths are resolved from `folder`, which holds the configuration file.
pub fn read(section: &mut Section<'_>, folder: &Path) -> Checked<(Options, Server)> {
    let nats = section.optional("nats", SecretUrls)?.unwrap_or_default();
    let mut options = Options { nats, ..Options::default() };
    section.read("export", Names, &mut options.export)?;
    section.read("import", Names, &mut options.import)?;
    section.read("export_events", Names, &mut options.export_events)?;
    section.read("import_events", Names, &mut options.import_events)?;
    section.read("prefix", Text, &mut options.prefix)?;
    options.credentials = section.optional("credentials", PathFrom(folder))?;
    options.tls_ca = section.optional("tls_ca", PathFrom(folder))?;
    options.tls_cert = section.optional("tls_cert", PathFrom(folder))?;
    options.tls_key = section.optional("tls_key", PathFrom(folder))?;
    section.read("timeout", Time, &mut options.timeout)?;
    section.read("max_calls", Count, &mut options.max_calls)?;
    let mut max_bytes = options.max_bytes.as_u64() as usize;
    section.read("max_bytes", Size, &mut max_bytes)?;
    options.max_bytes = ByteSize(max_bytes as u64);
    let mut event_buffer = options.event_buffer.as_u64() as usize;
    section.read("event_buffer", Size, &mut event_buffer)?;
    options.event_buffer = ByteSize(event_buffer as u64);

    let mut server = built_in::server(NAME, &["bridge"], options.flags());
    server.user = section.optional("user", User)?;
    server.env.insert(URLS_VARIABLE.into(), options.nats.reveal().into());
    server.provides.clone_from(&options.import);
    // Two bridges that run at once would each export every event.
    server.overlap = options.export_events.is_empty();
    server.scalable = server.overlap;
    server.drain_timeout = DRAIN_TIMEOUT;
    Ok((options, server))
}
