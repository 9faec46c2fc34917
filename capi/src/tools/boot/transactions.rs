//! What a UBBCONFIG says of transactions: their log, each group's resource manager, and the
//! services for which one is begun.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::application::quote;
use super::ubb::{Entry, Mistake, Setting};
use crate::settings::AUTOTRAN;
use crate::xa::opening::{FILE, STORE, file_of_group};

type Result<T> = std::result::Result<T, Mistake>;

/// What has a meaning in the list of automatic services.
const MARKS: &AsciiSet = &CONTROLS.add(b',').add(b'=').add(b'%').add(b'*').add(b' ');
/// The first id that Tuxedo gives a group's TMS.
const TMS_ID: &str = "30001";

#[derive(Default)]
pub struct Transactions {
    /// Whether anything asks for a coordinator.
    pub are_used: bool,
    log: Option<PathBuf>,
    /// The `AUTOTRAN` and `TRANTIME` of a service that gives none.
    default: (bool, Option<u32>),
    /// Each item of the list of automatic services, and the group that it is confined to.
    automatic: Vec<(Option<String>, String)>,
    /// By group: the lines that open and close its resource manager.
    openings: BTreeMap<String, String>,
}

fn item(name: &str, (is_automatic, seconds): (bool, Option<u32>)) -> String {
    match seconds {
        _ if !is_automatic => format!("{name}=no"),
        Some(seconds) => format!("{name}={seconds}"),
        None => name.into(),
    }
}

impl Transactions {
    fn terms(&mut self, entry: &mut Entry) -> Result<(bool, Option<u32>)> {
        let is_given = entry.settings.contains_key("AUTOTRAN");
        let is_automatic = if is_given { entry.is_yes("AUTOTRAN")? } else { self.default.0 };
        self.are_used |= is_automatic;
        Ok((is_automatic, entry.number("TRANTIME")?.or(self.default.1)))
    }

    pub fn resources(&mut self, entry: &mut Entry) -> Result<()> {
        self.default = self.terms(entry)?;
        self.automatic.extend(self.default.0.then(|| (None, item("*", self.default))));
        Ok(())
    }

    /// The log lies beside Tuxedo's device, which may also hold queues.
    pub fn machine(&mut self, entry: &mut Entry, folder: &Path) {
        self.log = entry.text("TLOGDEVICE").map(|it| folder.join(it).with_added_extension("db"));
        self.are_used |= self.log.is_some();
    }

    /// Gives the entry of the server that does the group's recovery, if it names one.
    pub fn group(&mut self, entry: &mut Entry) -> Result<Option<Entry>> {
        let tms = entry.take("TMSNAME").filter(|tms| !tms.value.is_empty());
        self.are_used |= tms.is_some();
        let is_real = |info: &Setting| {
            !["", "NONE"]
                .contains(&&*info.value.split(':').next().unwrap_or_default().to_uppercase())
        };
        let Some(open) = entry.take("OPENINFO").filter(is_real) else { return Ok(None) };
        let close = entry.take("CLOSEINFO").filter(is_real).unwrap_or_default();
        // No message quotes either, since they can hold passwords.
        if !open.value.contains(':') || open.value.contains("*****") {
            let cause = "OPENINFO must be NAME:STRING, with any password in full";
            return Err((open.line, cause.into()));
        }
        let lines = [open, close].map(|info| info.value.replace(['\r', '\n'], " ") + "\n");
        self.openings.insert(entry.name.clone(), lines.concat());
        self.are_used = true;
        Ok(tms.filter(|tms| tms.value != "TMS").map(|Setting { value: name, line }| {
            let settings =
                [("SRVGRP", &*entry.name), ("SRVID", TMS_ID), ("SEQUENCE", "0"), ("RESTART", "Y")];
            let settings =
                settings.map(|(key, it)| (String::from(key), Setting { value: it.into(), line }));
            Entry { section: "SERVERS".into(), name, line, settings: settings.into() }
        }))
    }

    pub fn service(&mut self, entry: &mut Entry) -> Result<()> {
        let is_given = entry.settings.contains_key("AUTOTRAN");
        let terms = self.terms(entry)?;
        if terms.0 || is_given {
            let name = utf8_percent_encode(&entry.name, MARKS).to_string();
            let group = entry.text("SRVGRP");
            self.automatic.push((group, item(&name, terms)));
        }
        Ok(())
    }

    /// The variables of a server in `group`. `config` is the path of the application's file.
    pub fn variables(&self, group: &str, config: &Path) -> Vec<(&'static str, String)> {
        // A later item for a service replaces an earlier one.
        let of = |group| self.automatic.iter().filter(move |(its, _)| its.as_deref() == group);
        let items: Vec<_> = of(None).chain(of(Some(group))).map(|(_, item)| &**item).collect();
        let mut variables =
            Vec::from_iter((!items.is_empty()).then(|| (AUTOTRAN, items.join(","))));
        if self.openings.contains_key(group) {
            let file = file_of_group(config, group).display().to_string();
            variables.extend([(FILE, file), (STORE, group.into())]);
        }
        variables
    }

    /// The files that only the application's user may read, each with its text.
    pub fn secrets(&self, config: &Path) -> Vec<(PathBuf, String)> {
        let file = |(group, text): (&String, &String)| (file_of_group(config, group), text.clone());
        self.openings.iter().map(file).collect()
    }

    /// The table `[transactions]`, unless nothing needs it.
    pub fn table(&self, config: &Path) -> Option<String> {
        let log = self.log.clone().unwrap_or(config.with_added_extension("transactions.db"));
        let path = quote(&log.display().to_string());
        self.are_used.then(|| format!("\n[transactions]\npath = {path}\n"))
    }
}
