//! What the settings of a UBBCONFIG mean on a bus.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::application::{Application, HEADING, QUEUES, Server, comment, quote};
use super::search::{self, APPDIR, ENVFILE, TUXDIR};
use super::transactions::Transactions;
use super::ubb::{self, Entry, Mistake, Setting};
use crate::settings::{BLOCKTIME, LOG_PREFIX};

type Result<T> = std::result::Result<T, Mistake>;

const NO_SECURITY: &str = "nothing would enforce it; the bus has `[access]` rules instead";

/// The settings that cannot be ignored safely: each with the values that ask for nothing, and why.
const REFUSED: [(&str, &[&str], &str); 4] = [
    ("SECURITY", &["NONE"], NO_SECURITY),
    ("SIGNATURE_REQUIRED", &["N"], NO_SECURITY),
    ("ENCRYPTION_REQUIRED", &["N"], NO_SECURITY),
    ("ROUTING", &[], "requests would reach the wrong servers without data-dependent routing"),
];

/// Tuxedo's own servers that have no counterpart.
const UNNEEDED: [&str; 12] = [
    "AUTHSVR",
    "DMADM",
    "GWADM",
    "GWTDOMAIN",
    "GWWS",
    "ISL",
    "JREPSVR",
    "JSL",
    "TMMETADATA",
    "TMQUEUE",
    "TMSYSEVT",
    "WSL",
];
const MAX_INSTANCES: u32 = 1024;

pub struct Translation {
    pub application: Application,
    /// Where the file belongs.
    pub path: PathBuf,
    /// The files that only the application's user may read, each with its text.
    pub secrets: Vec<(PathBuf, String)>,
    /// Each thing that has been ignored, with its line.
    pub ignored: BTreeSet<Mistake>,
}

#[derive(Default)]
struct Translator {
    ignored: BTreeSet<Mistake>,
    folder: PathBuf,
    tuxdir: PathBuf,
    /// The servers' `PATH`.
    search: std::ffi::OsString,
    /// The variables of every server.
    env: BTreeMap<&'static str, String>,
    /// The environment files of each group, after the machine's.
    groups: BTreeMap<String, Vec<String>>,
    transactions: Transactions,
    /// The entries of the groups' TMS servers.
    recoverers: Vec<Entry>,
}

/// `config` is `$TUXCONFIG`, and `supplied` the folder of the servers that come with ringbus.
pub fn translate(
    entries: Vec<Entry>,
    config: Option<PathBuf>,
    supplied: &Path,
) -> Result<Translation> {
    let (mut own, mut sections) = (Translator::default(), BTreeMap::<_, Vec<_>>::new());
    for entry in entries {
        sections.entry(entry.section.clone()).or_default().push(entry);
    }
    let mut section = |name: &str| sections.remove(name).unwrap_or_default();

    let mut text = String::from(HEADING);
    for resources in section("RESOURCES") {
        own.resources(resources)?;
    }
    let mut machines = section("MACHINES").into_iter();
    let mut machine = machines.next().ok_or((1, "there is no entry in *MACHINES".into()))?;
    if let Some(second) = machines.next() {
        return Err((second.line, "a bus is on one machine; give each its own file".into()));
    }
    let path = own.machine(&mut machine, config)?;
    own.transactions.machine(&mut machine, &own.folder);
    let files: Vec<_> = machine.text("ENVFILE").into_iter().collect();
    own.finish(machine)?;
    for name in [BLOCKTIME, LOG_PREFIX, APPDIR, TUXDIR] {
        text.extend(own.env.get(name).map(|value| comment(name, value)));
    }
    text.extend(files.iter().map(|file| comment(ENVFILE, own.folder.join(file).display())));
    [(_, own.search), _] = search::paths(&text, supplied.parent().unwrap_or(supplied));
    let groups = section("GROUPS").into_iter().map(|group| own.group(group, &files));
    let devices: BTreeSet<_> = groups.collect::<Result<_>>()?;
    text.extend(devices.iter().flatten().map(|device| comment(QUEUES, device)));
    text += &own.services(section("SERVICES"))?;
    let servers = own.servers(section("SERVERS"), supplied)?;
    for entry in sections.into_values().flatten() {
        if !["NETWORK", "NETGROUPS", "ROUTING", "INTERFACES", "RMS"].contains(&&*entry.section) {
            return Err((entry.line, format!("*{} is not a section of UBBCONFIG", entry.section)));
        }
        own.ignored.insert((entry.line, format!("{} in *{}", entry.name, entry.section)));
    }
    text.extend(own.transactions.table(&path));
    let (application, secrets) =
        (Application { servers, rest: text }, own.transactions.secrets(&path));
    Ok(Translation { application, path, secrets, ignored: own.ignored })
}

impl Translator {
    /// Refuses or notes the settings of `entry` that have not been used.
    fn finish(&mut self, entry: Entry) -> Result<()> {
        for (key, Setting { value, line }) in entry.settings {
            let refusal = REFUSED.iter().find(|refused| refused.0 == key && !value.is_empty());
            if let Some((_, harmless, why)) = refusal
                && !harmless.iter().any(|harmless| harmless.eq_ignore_ascii_case(&value))
            {
                return Err((line, format!("{key} {value} is refused: {why}")));
            }
            self.ignored.insert((line, key));
        }
        Ok(())
    }

    fn resources(&mut self, mut entry: Entry) -> Result<()> {
        let unit = match entry.take("SCANUNIT") {
            None => 10_000,
            Some(Setting { value, line }) => {
                let (digits, scale) =
                    value.strip_suffix("MS").map_or((&*value, 1000), |ms| (ms, 1));
                let unit = ubb::number(digits).map(|unit| u64::from(unit) * scale);
                unit.ok_or((line, format!("SCANUNIT must be a number, and is {value:?}")))?
            }
        };
        if let Some(units) = entry.number("BLOCKTIME")?.filter(|&units| units > 0) {
            let seconds = unit.saturating_mul(units.into()).div_ceil(1000).min(u32::MAX.into());
            self.env.insert(BLOCKTIME, seconds.to_string());
        }
        self.transactions.resources(&mut entry)?;
        self.finish(entry)
    }

    /// Gives the path of the file to write.
    fn machine(&mut self, entry: &mut Entry, config: Option<PathBuf>) -> Result<PathBuf> {
        entry.take("LMID");
        let line = entry.settings.get("APPDIR").map_or(entry.line, |setting| setting.line);
        // Servers are looked for in every folder of the list, and run in the first.
        let folders = entry.required("APPDIR")?;
        self.folder = folders.split(':').next().unwrap_or_default().into();
        if !self.folder.is_absolute() {
            return Err((line, format!("APPDIR must be an absolute path, and is {folders:?}")));
        }
        let path = match (config, entry.settings.get("TUXCONFIG")) {
            (Some(path), Some(own)) if path != Path::new(&own.value) => path,
            (Some(path), None) => path,
            _ => entry.required("TUXCONFIG")?.into(),
        };
        let log = self.folder.join(entry.text(LOG_PREFIX).unwrap_or("ULOG".into()));
        self.env.extend(
            [(LOG_PREFIX, &log), ("TUXCONFIG", &path)]
                .map(|(name, path)| (name, path.display().to_string())),
        );
        self.env.insert("APPDIR", folders);
        if let Some(tuxdir) = entry.text("TUXDIR") {
            self.tuxdir = PathBuf::from(&tuxdir);
            self.env.insert("TUXDIR", tuxdir);
        }
        Ok(path)
    }

    /// Gives the file that declares the group's queues, if it has any.
    fn group(&mut self, mut entry: Entry, machine_files: &[String]) -> Result<Option<String>> {
        entry.take("LMID");
        entry.take("GRPNO");
        let files = machine_files.iter().cloned().chain(entry.text("ENVFILE")).collect();
        self.groups.insert(entry.name.clone(), files);
        let info = entry.settings.get("OPENINFO").map(|setting| setting.value.clone());
        let device = info.as_deref().and_then(|info| info.strip_prefix("TUXEDO/QM:"));
        let device = device.and_then(|rest| rest.split([':', ';']).next()).map(|device| {
            entry.take("OPENINFO");
            self.folder.join(device).display().to_string()
        });
        self.transactions.are_used |= device.is_some();
        match self.transactions.group(&mut entry)? {
            // The group's servers do its recovery too, so it can do without.
            Some(tms) if !self.find(&tms.name).is_file() => {
                self.ignored.insert((tms.line, format!("TMSNAME, since there is no {}", tms.name)));
            }
            tms => self.recoverers.extend(tms),
        }
        self.finish(entry).map(|()| device)
    }

    fn services(&mut self, entries: Vec<Entry>) -> Result<String> {
        let mut limits = BTreeMap::new();
        for mut entry in entries {
            self.transactions.service(&mut entry)?;
            if let Some(seconds) = entry.number("SVCTIMEOUT")? {
                let other = limits.insert(entry.name.clone(), seconds);
                if other.is_some_and(|other| other != seconds) {
                    let cause = format!("{} has two values of SVCTIMEOUT", entry.name);
                    return Err((entry.line, cause));
                }
            }
            self.finish(entry)?;
        }
        let table = |(name, seconds): (&String, &u32)| {
            format!("\n[services.{}]\ntime_limit = \"{seconds}s\"\n", quote(name))
        };
        Ok(limits.iter().filter(|(_, seconds)| **seconds > 0).map(table).collect())
    }

    fn servers(&mut self, mut entries: Vec<Entry>, supplied: &Path) -> Result<Vec<Server>> {
        for entry in entries.extract_if(.., |entry| UNNEEDED.contains(&&*entry.name)) {
            self.ignored.insert((entry.line, format!("the server {}", entry.name)));
        }
        self.transactions.are_used |= entries.iter().any(|entry| entry.name == "TMQFORWARD");
        entries.splice(..0, std::mem::take(&mut self.recoverers));
        let programs: Vec<_> = entries.iter().map(|entry| file_name(&entry.name)).collect();
        let mut servers: Vec<(u32, Server)> = Vec::new();
        for (mut entry, program) in entries.into_iter().zip(&programs) {
            let is_alone = programs.iter().filter(|other| *other == program).count() == 1;
            let server = self.server(&mut entry, is_alone, supplied)?;
            let is_same =
                |(_, other): &(_, Server)| (&other.group, other.id) == (&server.group, server.id);
            if servers.iter().any(is_same) {
                return Err((
                    entry.line,
                    format!("{} has SRVID {} twice", server.group, server.id),
                ));
            }
            servers.push((entry.number("SEQUENCE")?.unwrap_or(u32::MAX), server));
            self.finish(entry)?;
        }
        servers.sort_by_key(|(sequence, _)| *sequence);
        Ok(servers.into_iter().map(|(_, server)| server).collect())
    }

    fn server(&self, entry: &mut Entry, is_alone: bool, supplied: &Path) -> Result<Server> {
        let (line, program, group) =
            (entry.line, file_name(&entry.name), entry.required("SRVGRP")?);
        let files = self.groups.get(&group).ok_or((line, format!("{group} is not in *GROUPS")))?;
        let id = entry.number("SRVID")?.ok_or((line, format!("{program} has no SRVID")))?;
        let name = if is_alone { program.clone() } else { format!("{program}.{group}.{id}") };
        let instances = entry.number("MIN")?.unwrap_or(1);
        let max = entry.number("MAX")?.unwrap_or(instances).max(1);
        if instances > max || max > MAX_INSTANCES {
            return Err((line, format!("MAX must be from MIN to {MAX_INSTANCES}")));
        }
        // Any service can hold a conversation.
        entry.is_yes("CONV")?;

        let mut env = self.env.clone();
        env.extend(self.transactions.variables(&group, self.env["TUXCONFIG"].as_ref()));
        let files: Vec<_> = files.iter().cloned().chain(entry.text("ENVFILE")).collect();
        env.extend((!files.is_empty()).then(|| ("RINGBUS_ENVFILES", files.join(":"))));
        let (path, ready) = match &*program {
            "TMUSREVT" => (supplied.join(&program), Some(program.clone())),
            "TMQFORWARD" => (supplied.join(&program), None),
            _ => {
                env.insert("RINGBUS_READY", format!("ready.{name}"));
                (self.find(&entry.name), env.get("RINGBUS_READY").cloned())
            }
        };
        let words = [path.display().to_string()].into_iter().chain(arguments(entry)?);
        let command: Vec<_> = words.map(|word| quote(&word)).collect();
        let env: Vec<_> =
            env.iter().map(|(name, value)| format!("{name} = {}", quote(value))).collect();
        let mut rest =
            format!("command = [{}]\nenv = {{ {} }}\n", command.join(", "), env.join(", "));
        rest += &format!("directory = {}\n", quote(&self.folder.display().to_string()));
        rest.extend(ready.map(|service| format!("provides = [{}]\n", quote(&service))));
        rest += "start_timeout = \"300s\"\n";
        rest.extend(restarts(entry)?.map(|most| format!("max_restarts = {most}\n")));
        Ok(Server { name, program, group, id, instances, max, rest })
    }

    /// Where a server's program is, or else where it is likely to be built.
    fn find(&self, program: &str) -> PathBuf {
        let folders = std::env::split_paths(&self.env["APPDIR"])
            .chain([self.tuxdir.join("bin")])
            .chain(std::env::split_paths(&self.search).filter(|folder| !is_the_systems(folder)));
        let mut paths = folders.map(|folder| self.folder.join(folder).join(program));
        paths.find(|path| path.is_file()).unwrap_or(self.folder.join(program))
    }
}

/// A server that has yet to be built must not be taken for a command of the same name.
fn is_the_systems(folder: &Path) -> bool {
    ["/bin", "/sbin", "/usr/bin", "/usr/sbin"].iter().any(|own| folder == Path::new(own))
}

fn file_name(path: &str) -> String {
    path.rsplit('/').next().unwrap_or_default().into()
}

/// CLOPT, with Tuxedo's files for the output unless it names others, and always with a `--`.
fn arguments(entry: &mut Entry) -> Result<Vec<String>> {
    let Setting { value, line } =
        entry.take("CLOPT").unwrap_or(Setting { value: "-A".into(), line: entry.line });
    // No shell reads them, so `#` starts no comment.
    let mut words = shlex::split(&value.replace(" #", " \\#"))
        .ok_or((line, "CLOPT has a quote that is not closed".into()))?;
    let dashes = words.iter().position(|word| word == "--").unwrap_or(words.len());
    let own: Vec<_> = words.split_off(dashes).into_iter().skip(1).collect();
    for (flag, file) in [("-o", "stdout"), ("-e", "stderr")] {
        if !words.iter().any(|word| word.starts_with(flag)) {
            words.extend([flag, file].map(String::from));
        }
    }
    Ok([words, vec!["--".into()], own].concat())
}

/// The value of `max_restarts`, unless it is the default.
fn restarts(entry: &mut Entry) -> Result<Option<String>> {
    let (lives, grace) = (entry.number("MAXGEN")?, entry.settings.get("GRACE"));
    let is_endless = grace.is_some_and(|grace| ubb::number(&grace.value) == Some(0));
    if is_endless {
        entry.take("GRACE");
    }
    Ok(match entry.is_yes("RESTART")? {
        false => Some("0".into()),
        true if is_endless => Some(quote("unlimited")),
        true => lives.map(|lives| lives.saturating_sub(1).to_string()),
    })
}
