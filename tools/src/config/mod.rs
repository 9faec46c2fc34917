//! Reads the configuration file. An error names its line and the likely fix.

mod bridge;
mod built_in;
mod kinds;
mod queue;
mod section;
mod tables;
#[cfg(test)]
mod tests;
mod text;

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::Path;

use nix::unistd::{AccessFlags, access};
use ringbus::supervisor::{Config, Policy, Server};
use ringbus::{Error, ErrorKind, Result};
use toml::de::DeTable;

use self::section::{Checked, Fault, Section};
use crate::queue::SERVER_PREFIX;

/// Far more than any configuration, and little enough to read by mistake.
const MAX_FILE: u64 = 16 << 20;

/// What a file says.
#[derive(Debug, Default)]
pub struct Settings {
    pub config: Config,
    /// Where to serve metrics over HTTP.
    pub metrics: Option<SocketAddr>,
    /// Every setting as it is in effect, in the form of a file.
    pub effective: String,
    /// What is allowed, and would fail on this host as it is now.
    pub warnings: Vec<String>,
    /// Whether the file holds nothing but white space and comments.
    pub is_blank: bool,
}

pub fn load(path: &Path) -> Result<Settings> {
    let invalid = |message: String| Error::new(ErrorKind::Invalid, message);
    let mut bytes = Vec::new();
    let folder = File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .and_then(|_| std::path::absolute(path))
        .and_then(|path| path.parent().unwrap_or(&path).canonicalize())
        .map_err(|cause| invalid(format!("cannot read {}: {cause}", path.display())))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(invalid(format!("{} is too large to be a configuration", path.display())));
    }
    parse(&bytes, &folder)
        .map_err(|(line, message)| invalid(format!("{}, line {line}: {message}", path.display())))
}

/// Relative paths start from `folder`. An error comes with its line.
fn parse(bytes: &[u8], folder: &Path) -> Result<Settings, (usize, String)> {
    let text = text::decode(bytes)?;
    let mut reader = Reader { text: &text, folder, settings: Settings::default() };
    let root = DeTable::parse(&text).map_err(|error| syntax_fault(&text, &error));
    reader.settings.is_blank = root.as_ref().is_ok_and(|root| root.get_ref().is_empty());
    match root.and_then(|root| reader.read(Section::root(root.get_ref()))) {
        Ok(()) => Ok(reader.settings),
        Err(Fault { offset, message }) => Err((text::line_at(&text, offset), message)),
    }
}

fn syntax_fault(text: &str, error: &toml::de::Error) -> Fault {
    let offset = error.span().map_or(0, |span| span.start);
    let line = text.lines().nth(text::line_at(text, offset) - 1).unwrap_or_default();
    let value = line.split_once('=').map_or("", |(_, value)| value);
    let value = value.split('#').next().unwrap_or_default().trim();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || " ./:_-".contains(c);
    let fix = if error.message().contains("duplicate") {
        "; remove one of the two".into()
    } else if line.trim_start().starts_with("```") {
        "; remove the lines of backticks, which belong to Markdown".into()
    } else if line.contains(['“', '”', '‘', '’']) {
        "; replace the curly quotes with straight ones".into()
    } else if let Some(c) = line.chars().find(|&c| !c.is_ascii() && !c.is_alphanumeric()) {
        format!("; the line has the character {}, which may be the cause", c.escape_unicode())
    } else if ["true", "false"].contains(&value.to_lowercase().as_str()) {
        format!("; write {}", value.to_lowercase())
    } else if !value.is_empty() && value.chars().all(is_plain) && value.parse::<i64>().is_err() {
        format!("; write \"{value}\", in quotes")
    } else {
        String::new()
    };
    Fault { offset, message: format!("this is not valid TOML: {}{fix}", error.message()) }
}

struct Reader<'a> {
    text: &'a str,
    folder: &'a Path,
    settings: Settings,
}

impl Reader<'_> {
    fn read(&mut self, mut root: Section<'_>) -> Checked {
        let mut limits = root.table("limits")?;
        let services = root.named_tables("services")?;
        let servers = root.named_tables("servers")?;
        let queues = root.named_tables("queues")?;
        let bridge = root.table("bridge")?;
        let access = root.table("access")?;
        let mut metrics = root.table("metrics")?;
        root.finish(tables_with_key)?;

        self.settings.config.policy.limits = tables::limits(&mut limits)?;
        self.finish(&limits)?;
        self.check(&limits, |_| ())?;
        self.services(services)?;
        servers.into_iter().try_for_each(|(name, section)| self.server(name, section))?;
        self.queues(queues)?;
        self.bridge(bridge)?;
        self.access(access)?;
        self.settings.metrics = tables::metrics(&mut metrics)?;
        self.finish(&metrics)
    }

    fn finish(&mut self, section: &Section<'_>) -> Checked {
        let effective = &mut self.settings.effective;
        effective.extend((!effective.is_empty()).then_some('\n'));
        effective.push_str(&section.finish(tables_with_key)?);
        Ok(())
    }

    /// Has the library check the limits with what `add` adds, so that a fault is in `section`.
    fn check(&self, section: &Section<'_>, add: impl FnOnce(&mut Policy)) -> Checked {
        let mut policy = Policy::default();
        policy.limits = self.settings.config.policy.limits.clone();
        add(&mut policy);
        policy.check().map_err(|error| section.blame("name", &error))
    }

    fn services(&mut self, mut services: Vec<(&str, Section<'_>)>) -> Checked {
        // The first match applies, and TOML gives the order of tables no meaning. So the narrowest
        // comes first: from the left, a word before `*`, and that before `>`.
        let breadth = |part| ["*", ">"].iter().position(|&wildcard| wildcard == part);
        services.sort_by_cached_key(|(name, _)| name.split('.').map(breadth).collect::<Vec<_>>());
        for (pattern, mut section) in services {
            let service = tables::service(&mut section, pattern)?;
            self.finish(&section)?;
            self.check(&section, |policy| policy.services.push(service.clone()))?;
            self.settings.config.policy.services.push(service);
        }
        Ok(())
    }

    fn server(&mut self, name: &str, mut section: Section<'_>) -> Checked {
        let server = tables::server(&mut section, name, self.folder)?;
        self.finish(&section)?;
        if server.command.is_empty() {
            let message =
                format!("{} needs a program; write command = [\"./{name}\"]", section.header());
            return Err(section.fault("command", message));
        }
        // `status` takes such a server for a queue.
        if name.starts_with(SERVER_PREFIX) {
            let message = format!("names that start with {SERVER_PREFIX:?} are for queues");
            return Err(section.fault("", message + "; rename that server"));
        }
        if let Some((key, warning)) = start_problem(&server) {
            self.warn(&section, key, &warning);
        }
        self.declare(&section, server)
    }

    fn queues(&mut self, queues: Vec<(&str, Section<'_>)>) -> Checked {
        let mut files = HashMap::new();
        for (name, mut section) in queues {
            let declared = queue::read(&mut section, name, self.folder)?;
            self.finish(&section)?;
            declared.check().map_err(|error| section.blame("", &error))?;
            declared.servers().into_iter().try_for_each(|server| self.declare(&section, server))?;
            let queue = declared.settings;
            if let Some(other) = files.insert(queue.path.clone(), name) {
                let message = format!("queue {other:?} has this file; give each queue its own");
                return Err(section.fault("path", message));
            }
            if let Some(folder) = queue.path.parent().filter(|folder| !folder.is_dir()) {
                self.warn(&section, "path", &format!("there is no folder {folder:?}"));
            }
            let feeds = &mut self.settings.config.policy.feeds;
            feeds.extend(queue.service.map(|service| (queue.name, service)));
        }
        Ok(())
    }

    fn bridge(&mut self, mut section: Section<'_>) -> Checked {
        if section.is_absent() {
            return Ok(());
        }
        let (options, server) = bridge::read(&mut section, self.folder)?;
        self.finish(&section)?;
        options.check().map_err(|error| section.blame("", &error))?;
        for (key, path) in options.files().filter(|(_, path)| !path.exists()) {
            self.warn(&section, key, &format!("there is no file {path:?}"));
        }
        self.declare(&section, server)
    }

    /// Adds a managed server that `section` asks for.
    fn declare(&mut self, section: &Section<'_>, server: Server) -> Checked {
        server.check().map_err(|error| section.blame("", &error))?;
        let servers = &mut self.settings.config.servers;
        if servers.iter().any(|other| other.name == server.name) {
            let message = format!("{} needs the server name {:?}", section.header(), server.name);
            return Err(section.fault("", message + "; rename that server"));
        }
        servers.push(server);
        Ok(())
    }

    fn warn(&mut self, section: &Section<'_>, key: &str, warning: &str) {
        let line = text::line_at(self.text, section.fault(key, "").offset);
        self.settings.warnings.push(format!("line {line}: {warning}"));
    }

    fn access(&mut self, mut section: Section<'_>) -> Checked {
        let mut access = tables::access(&mut section)?;
        let tables = section.listed_tables("rules")?;
        self.finish(&section)?;
        for mut section in tables {
            let rules = tables::rules(&mut section)?;
            self.finish(&section)?;
            if rules.first().is_none_or(|(_, rule)| rule.pattern.is_empty()) {
                let message = "a rule needs a `name`, and who may use it; \
                               write something like name = \"pay.>\" and call = [\"@staff\"]";
                return Err(section.fault("", message));
            }
            for (key, rule) in rules {
                self.check(&section, |policy| policy.access.rules.push(rule.clone()))?;
                if let Some(earlier) = access.rules.iter().find(|earlier| earlier.hides(&rule)) {
                    let message = format!(
                        "`{key}` would have no effect, because the rule for {:?} comes first; \
                         put the narrower rule above the wider",
                        earlier.pattern
                    );
                    return Err(section.fault(key, message));
                }
                access.rules.push(rule);
            }
        }
        self.settings.config.policy.access = access;
        Ok(())
    }
}

/// The tables in which `key` would be right, if there are any.
fn tables_with_key(key: &str) -> Option<String> {
    type Read = fn(&mut Section<'_>) -> bool;
    let readers: [(&str, Read); 8] = [
        ("[limits]", |blank| tables::limits(blank).is_ok()),
        ("[services.NAME]", |blank| tables::service(blank, "").is_ok()),
        ("[servers.NAME]", |blank| tables::server(blank, "", Path::new("")).is_ok()),
        ("[queues.NAME]", |blank| queue::read(blank, "", Path::new("")).is_ok()),
        ("[bridge]", |blank| bridge::read(blank, Path::new("")).is_ok()),
        ("[access]", |blank| tables::access(blank).is_ok()),
        ("[[access.rules]]", |blank| tables::rules(blank).is_ok()),
        ("[metrics]", |blank| tables::metrics(blank).is_ok()),
    ];
    let tables = readers.into_iter().filter_map(|(header, read)| {
        let mut blank = Section::default();
        (read(&mut blank) && blank.knows(key)).then_some(header)
    });
    Some(tables.collect::<Vec<_>>().join(" or ")).filter(|tables| !tables.is_empty())
}

/// What would keep `server` from starting here and now, and the key at fault. It is no error: the
/// file may be for another host, and one missing program must not keep a whole bus down.
fn start_problem(server: &Server) -> Option<(&'static str, String)> {
    let program = Path::new(&server.command[0]);
    let runs = |path: &Path| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    let search = server.env.get("PATH").map(Into::into).or_else(|| std::env::var_os("PATH"));
    let mut folders = search.iter().flat_map(std::env::split_paths);
    if let Some(directory) = server.directory.as_ref().filter(|directory| !directory.is_dir()) {
        Some(("directory", format!("there is no folder {directory:?}")))
    } else if program.is_absolute() {
        (!runs(program)).then(|| ("command", format!("{program:?} is missing, or cannot be run")))
    } else {
        let message =
            format!("{program:?} is not on the PATH; start with ./ for one beside the file");
        (!folders.any(|folder| runs(&folder.join(program)))).then_some(("command", message))
    }
}
