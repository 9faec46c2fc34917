//! Reads the configuration file. An error names its line and the likely fix.

mod access;
mod bridge;
mod built_in;
mod databases;
mod kinds;
mod queue;
mod retain;
mod section;
mod tables;
#[cfg(test)]
mod tests;
mod text;
mod transactions;
mod warnings;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ringbus::supervisor::{Config, Policy, Server, check_wildcards};
use ringbus::{Error, ErrorKind, Result};
use toml::de::DeTable;

use self::section::{Checked, Fault, Section};
use self::warnings::Warning;
use crate::bridge::{Options, check_files};
use crate::queue::{FORMAT, SERVER_PREFIX};
use crate::values::pattern_as_name;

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
    /// What is allowed, but would fail on this host as it is now, or is probably a mistake.
    pub warnings: Vec<String>,
    /// Whether the file holds nothing but white space and comments.
    pub is_blank: bool,
    /// Whether a table of `[servers]` leaves out `umask`.
    pub uses_default_umask: bool,
}

pub fn load(path: &Path) -> Result<Settings> {
    let invalid = |message: String| Error::new(ErrorKind::Invalid, message);
    let mut bytes = Vec::new();
    let folder = File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .and_then(|_| std::path::absolute(path))
        .and_then(|path| keep_links(path.parent().unwrap_or(&path)))
        .map_err(|cause| invalid(format!("cannot read {}: {cause}", path.display())))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(invalid(format!("{} is too large to be a configuration", path.display())));
    }
    parse(&bytes, &folder)
        .map_err(|(line, message)| invalid(format!("{}, line {line}: {message}", path.display())))
}

/// `folder` in its canonical form, unless that would resolve a symbolic link, which may yet move.
fn keep_links(folder: &Path) -> std::io::Result<PathBuf> {
    if is_linked(folder) { Ok(folder.into()) } else { folder.canonicalize() }
}

/// Where `path` leads, even if the file itself is yet to be made.
fn real_path(path: &Path) -> PathBuf {
    let in_real_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(in_real_folder).unwrap_or_else(|| path.into())
}

fn is_linked(folder: &Path) -> bool {
    folder.ancestors().any(Path::is_symlink)
}

/// Relative paths start from `folder`. An error comes with its line.
fn parse(bytes: &[u8], folder: &Path) -> Result<Settings, (usize, String)> {
    let text = text::decode(bytes)?;
    let (settings, warnings, databases) = Default::default();
    let mut reader = Reader { text: &text, folder, settings, warnings, databases };
    let root = DeTable::parse(&text).map_err(|error| syntax_fault(&text, &error));
    reader.settings.is_blank = root.as_ref().is_ok_and(|root| root.get_ref().is_empty());
    match root.and_then(|root| reader.read(Section::root(root.get_ref()))) {
        Ok(()) => Ok(reader.into_settings()),
        Err(Fault { offset, message }) => {
            Err((text::line_at(&text, offset), text::printable(&message)))
        }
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
    /// By the offset of the value. Each has only its first, which is the most specific.
    warnings: BTreeMap<usize, String>,
    databases: databases::Claims,
}

impl Reader<'_> {
    fn into_settings(self) -> Settings {
        let (mut line, mut counted) = (1, 0);
        let locate = |(offset, warning): (usize, String)| {
            line += text::line_at(&self.text[counted..], offset - counted) - 1;
            counted = offset;
            format!("line {line}: {}", text::printable(&warning))
        };
        Settings { warnings: self.warnings.into_iter().map(locate).collect(), ..self.settings }
    }

    fn read(&mut self, mut root: Section<'_>) -> Checked {
        let mut limits = root.table("limits")?;
        let services = root.named_tables("services")?;
        let mut servers = root.named_tables("servers")?;
        let queues = root.named_tables("queues")?;
        let retain = root.table("retain")?;
        let transactions = root.table("transactions")?;
        let mut bridge = root.table("bridge")?;
        let access = root.table("access")?;
        let mut metrics = root.table("metrics")?;
        root.finish(tables_with_key)?;

        self.settings.config.policy.limits = tables::limits(&mut limits)?;
        self.finish(&limits)?;
        self.check(&limits, |_| ())?;
        self.warn(&limits, warnings::limits(&self.settings.config.policy.limits));
        self.services(services)?;
        servers.iter_mut().try_for_each(|(name, section)| self.server(name, section))?;
        let queue_names: Vec<_> = queues.iter().map(|&(name, _)| name).collect();
        self.queues(queues, !transactions.is_absent())?;
        self.retain(retain)?;
        self.transactions(transactions)?;
        let bridged = self.bridge(&mut bridge)?;
        self.access(access, &queue_names)?;
        for (name, section) in &servers {
            self.check_admitted(name, section, Server::check_access);
        }
        self.check_admitted("bridge", &bridge, |server, policy| {
            let uses = || bridged.iter().flat_map(Options::uses);
            server.user.iter().try_for_each(|user| user.check_rights(policy, uses()))
        });
        self.settings.metrics = tables::metrics(&mut metrics)?;
        let unavailable = self.settings.metrics.and_then(warnings::listen_address);
        self.warn(&metrics, unavailable.map(|text| ("listen", text)));
        self.finish(&metrics)
    }

    fn finish(&mut self, section: &Section<'_>) -> Checked {
        let effective = &mut self.settings.effective;
        effective.extend((!effective.is_empty()).then_some('\n'));
        effective.push_str(&section.finish(tables_with_key)?);
        self.warn(section, section.warnings.clone());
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
            self.warn(
                &section,
                check_wildcards(pattern).err().map(|error| ("", error.to_string())),
            );
            self.settings.config.policy.services.push(service);
        }
        Ok(())
    }

    fn server(&mut self, name: &str, section: &mut Section<'_>) -> Checked {
        let mut server = tables::server(section, name, self.folder)?;
        self.finish(section)?;
        if server.command.is_empty() {
            let (header, name) = (text::shorten(&section.header()), text::shorten(name));
            let message = format!("{header} needs a program; write command = [\"./{name}\"]");
            return Err(section.fault("command", message));
        }
        // `status` takes such a server for a queue.
        if name.starts_with(SERVER_PREFIX) {
            let message = format!("names that start with {SERVER_PREFIX:?} are for queues");
            return Err(section.fault("", message + "; rename that server"));
        }
        if is_linked(self.folder) {
            server.follow_link(self.folder);
        }
        self.settings.uses_default_umask |= !section.has("umask");
        self.declare(section, server.clone())?;
        self.warn(section, warnings::server(&server));
        self.warn_of_patterns(section, &["provides"], &[]);
        Ok(())
    }

    fn queues(&mut self, queues: Vec<(&str, Section<'_>)>, has_coordinator: bool) -> Checked {
        let folder = self.real_folder();
        for (name, mut section) in queues {
            let declared = queue::read(&mut section, name, &folder)?;
            self.finish(&section)?;
            declared.check().map_err(|error| section.blame("", &error))?;
            if declared.settings.transaction_timeout.is_some() && !has_coordinator {
                let fault = "`transaction_timeout` needs a coordinator; add a table [transactions] \
                             with path = \"transactions.db\"";
                return Err(section.fault("transaction_timeout", fault));
            }
            for mut server in declared.servers() {
                // The server that holds its subscriptions is restarted like the queue itself.
                tables::restarts(&mut section, &mut server)?;
                self.declare(&section, server)?;
            }
            let queue = declared.settings;
            self.database(&section, &queue.path, format!("queue {name:?}"), &FORMAT)?;
            self.warn(&section, warnings::max_size(queue.max_size));
            self.warn_of_patterns(&section, &["service"], &["events"]);
            let feeds = &mut self.settings.config.policy.feeds;
            feeds.extend(queue.service.map(|service| (queue.name, service)));
        }
        Ok(())
    }

    fn transactions(&mut self, mut section: Section<'_>) -> Checked {
        if section.is_absent() {
            return Ok(());
        }
        let (settings, server) = transactions::read(&mut section, &self.real_folder())?;
        self.finish(&section)?;
        settings.check().map_err(|error| section.blame("", &error))?;
        transactions::check_max_message(&section, self.settings.config.policy.limits.max_message)?;
        let format = &crate::transactions::FORMAT;
        self.database(&section, &settings.path, "the coordinator".into(), format)?;
        self.declare(&section, server)
    }

    fn bridge(&mut self, section: &mut Section<'_>) -> Checked<Option<Options>> {
        if section.is_absent() {
            return Ok(None);
        }
        let (options, mut server) = bridge::read(section, self.folder)?;
        tables::restarts(section, &mut server)?;
        self.finish(section)?;
        options.check().map_err(|error| section.blame("", &error))?;
        for (key, path) in options.files().filter(|(_, path)| !path.exists()) {
            self.warn(section, [(key, format!("there is no file {path:?}"))]);
        }
        for ((key, path), user) in options.files().zip(server.user.iter().cycle()) {
            self.warn(section, user.check_readable(path).err().map(|it| (key, it.to_string())));
        }
        if let Err(error) = check_files(&options) {
            self.warn_of(section, &error);
        }
        self.warn(section, options.warning());
        self.warn_of_patterns(section, &["export", "import"], &["export_events", "import_events"]);
        if is_linked(self.folder) && options.files().any(|(_, path)| path.starts_with(self.folder))
        {
            // So that a reload restarts it when the link has moved, and it reads the new files.
            server.directory = Some(self.folder.into());
            server.follow_link(self.folder);
        }
        self.declare(section, server).map(|()| Some(options))
    }

    /// Adds a managed server that `section` asks for.
    fn declare(&mut self, section: &Section<'_>, server: Server) -> Checked {
        server.check().map_err(|error| section.blame("", &error))?;
        if let Err(error) = server.check_host() {
            // No error: the file may be for another host, and must not keep the whole bus down.
            self.warn_of(section, &error);
        }
        self.warn(section, warnings::backoff(&server));
        let servers = &mut self.settings.config.servers;
        if servers.iter().any(|other| other.name == server.name) {
            let message = format!("{} needs the server name {:?}", section.header(), server.name);
            return Err(section.fault("", message + "; rename that server"));
        }
        servers.push(server);
        Ok(())
    }

    fn warn(&mut self, section: &Section<'_>, warnings: impl IntoIterator<Item = Warning>) {
        for (key, text) in warnings {
            self.warnings.entry(section.fault(key, "").offset).or_insert(text);
        }
    }

    /// Makes a warning of `error`, at the key that it names.
    fn warn_of(&mut self, section: &Section<'_>, error: &Error) {
        let Fault { offset, message } = section.blame("", error);
        self.warnings.entry(offset).or_insert(message);
    }

    /// Warns of patterns under the keys that take `names`, and of false wildcards in `patterns`.
    fn warn_of_patterns(
        &mut self,
        section: &Section<'_>,
        names: &[&'static str],
        patterns: &[&'static str],
    ) {
        for &key in names {
            let found = section.strings(key).into_iter().find_map(pattern_as_name);
            self.warn(section, found.map(|text| (key, text)));
        }
        for &key in patterns {
            let found = section.strings(key).into_iter().find_map(|it| check_wildcards(it).err());
            self.warn(section, found.map(|error| (key, error.to_string())));
        }
    }

    /// Warns if the access rules would refuse the server that `section` declares.
    fn check_admitted(
        &mut self,
        name: &str,
        section: &Section<'_>,
        check: impl FnOnce(&Server, &Policy) -> Result<()>,
    ) {
        let Config { policy, servers, .. } = &self.settings.config;
        let server = servers.iter().find(|server| section.has("user") && server.name == name);
        let refusal = server.and_then(|server| check(server, policy).err());
        let warning = |error| ("user", format!("the bus would refuse this server: {error}"));
        self.warn(section, refusal.map(warning));
    }
}

/// The tables in which `key` would be right, if there are any.
fn tables_with_key(key: &str) -> Option<String> {
    type Read = fn(&mut Section<'_>) -> bool;
    let readers: [(&str, Read); 10] = [
        ("[limits]", |blank| tables::limits(blank).is_ok()),
        ("[services.NAME]", |blank| tables::service(blank, "").is_ok()),
        ("[servers.NAME]", |blank| tables::server(blank, "", Path::new("")).is_ok()),
        ("[queues.NAME]", |blank| queue::read(blank, "", Path::new("")).is_ok()),
        ("[retain]", |blank| retain::read(blank).is_ok()),
        ("[transactions]", |blank| transactions::read(blank, Path::new("")).is_ok()),
        ("[bridge]", |blank| {
            bridge::read(blank, Path::new(""))
                .and_then(|(_, mut it)| tables::restarts(blank, &mut it))
                .is_ok()
        }),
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
