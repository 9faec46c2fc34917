//! One table of the file. Reading a key through it also makes that key known, and notes the value
//! that is in effect, so each setting is named in one place only.

use std::fmt::Write;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::kinds::{Kind, describe, quote_key};
use super::text::shorten;

/// What is wrong with the file, and at which byte of its text.
#[derive(Debug)]
pub struct Fault {
    pub offset: usize,
    pub message: String,
}

pub type Checked<T = ()> = Result<T, Fault>;

#[derive(Default)]
pub struct Section<'a> {
    /// The keys that lead to it, as in its header.
    path: String,
    /// Whether it is one of a list of tables.
    listed: bool,
    offset: usize,
    table: Option<&'a DeTable<'a>>,
    known: Vec<&'static str>,
    effective: String,
    /// About the values that have been read, each with its key.
    pub warnings: Vec<(&'static str, String)>,
}

impl<'a> Section<'a> {
    pub fn root(table: &'a DeTable<'a>) -> Self {
        Self { table: Some(table), ..Self::default() }
    }

    pub fn header(&self) -> String {
        if self.listed { format!("[[{}]]", self.path) } else { format!("[{}]", self.path) }
    }

    pub fn is_absent(&self) -> bool {
        self.table.is_none()
    }

    /// Whether the file sets `key` here.
    pub fn has(&self, key: &str) -> bool {
        self.table.is_some_and(|table| table.contains_key(key))
    }

    /// The strings that the file gives for `key`: one, or a list of them.
    pub fn strings(&self, key: &str) -> Vec<&'a str> {
        match self.table.and_then(|table| table.get(key)).map(Spanned::get_ref) {
            Some(DeValue::Array(items)) => {
                items.iter().filter_map(|item| item.get_ref().as_str()).collect()
            }
            value => value.and_then(DeValue::as_str).into_iter().collect(),
        }
    }

    pub fn knows(&self, key: &str) -> bool {
        self.known.contains(&key)
    }

    /// Its keys in the order of the file, with their offsets and values.
    fn entries(&self) -> Vec<(usize, &'a str, &'a DeValue<'a>)> {
        let entries = self.table.into_iter().flatten();
        let mut entries: Vec<_> = entries
            .map(|(key, value)| (key.span().start, key.get_ref().as_ref(), value.get_ref()))
            .collect();
        entries.sort_by_key(|entry| entry.0);
        entries
    }

    fn get(&mut self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.known.push(key);
        self.table?.get(key)
    }

    /// A fault at `key`, or at the header if there is no such key.
    pub fn fault(&self, key: &str, message: impl Into<String>) -> Fault {
        let value = self.table.and_then(|table| table.get(key));
        Fault {
            offset: value.map_or(self.offset, |value| value.span().start),
            message: message.into(),
        }
    }

    /// Places an error of the library's at the first key that it names, or else at `otherwise`.
    pub fn blame(&self, otherwise: &str, error: &ringbus::Error) -> Fault {
        let named = error.message().split('`').nth(1).filter(|key| self.knows(key));
        self.fault(named.unwrap_or(otherwise), error.message())
    }

    fn parse<K: Kind>(&mut self, key: &'static str, kind: &K) -> Checked<Option<K::Value>> {
        let written = self.get(key).map(Spanned::get_ref);
        self.warnings.extend(written.and_then(|value| kind.warning(value)).map(|text| (key, text)));
        let value = written.map(|value| kind.read(value)).transpose();
        value.map_err(|problem| self.fault(key, format!("`{key}` {problem}")))
    }

    /// Reads a setting whose default is in `slot`.
    pub fn read<K: Kind>(&mut self, key: &'static str, kind: K, slot: &mut K::Value) -> Checked {
        if let Some(value) = self.parse(key, &kind)? {
            *slot = value;
        }
        _ = writeln!(self.effective, "{key} = {}", kind.write(slot));
        Ok(())
    }

    /// Reads a setting that has no default.
    pub fn optional<K: Kind>(&mut self, key: &'static str, kind: K) -> Checked<Option<K::Value>> {
        let value = self.parse(key, &kind)?;
        _ = match &value {
            Some(value) => writeln!(self.effective, "{key} = {}", kind.write(value)),
            None => writeln!(self.effective, "# {key} is not set"),
        };
        Ok(value)
    }

    fn path_to(&self, key: &str) -> String {
        let dot = if self.path.is_empty() { "" } else { "." };
        format!("{}{dot}{}", self.path, quote_key(key))
    }

    fn child(&self, key: &str, offset: usize, value: &'a DeValue<'a>) -> Checked<Self> {
        let path = self.path_to(key);
        let Some(table) = value.as_table() else {
            let found = describe(value);
            let message = format!("`{key}` must be a table, and is {found}; write [{path}]");
            return Err(Fault { offset, message });
        };
        Ok(Self { path, offset, table: Some(table), ..Self::default() })
    }

    /// The table `[key]`, which is empty if the file has none.
    pub fn table(&mut self, key: &'static str) -> Checked<Self> {
        match self.get(key) {
            Some(value) => self.child(key, value.span().start, value.get_ref()),
            None => Ok(Self { path: self.path_to(key), ..Self::default() }),
        }
    }

    /// The tables `[key.NAME]`, with their names.
    pub fn named_tables(&mut self, key: &'static str) -> Checked<Vec<(&'a str, Self)>> {
        let fix =
            format!("each entry of `{key}` needs a name; write [{key}.NAME] above its settings");
        let unnamed = |fault: Fault| Fault { message: fix.clone(), ..fault };
        let parent = self.table(key).map_err(unnamed)?;
        let child = |(offset, name, value)| Ok((name, parent.child(name, offset, value)?));
        parent.entries().into_iter().map(child).collect::<Checked<_>>().map_err(unnamed)
    }

    /// The tables `[[key]]`.
    pub fn listed_tables(&mut self, key: &'static str) -> Checked<Vec<Self>> {
        let Some(value) = self.get(key) else { return Ok(Vec::new()) };
        let fix = format!("`{key}` must be a list of tables; write [[{}]]", self.path_to(key));
        let items = value.get_ref().as_array().ok_or_else(|| self.fault(key, &fix))?;
        let child = |item: &'a Spanned<DeValue<'a>>| {
            let child = self.child(key, item.span().start, item.get_ref());
            Ok(Self { listed: true, ..child.map_err(|_| self.fault(key, &fix))? })
        };
        items.iter().map(child).collect()
    }

    /// Refuses the keys that have not been read. `tables_with_key` gives the tables in which a
    /// key would be right. Returns the settings in effect, as TOML.
    pub fn finish(&self, tables_with_key: impl Fn(&str) -> Option<String>) -> Checked<String> {
        let unknown = self.entries().into_iter().find(|entry| !self.knows(entry.1));
        let Some((offset, key, value)) = unknown else {
            return Ok(format!("{}\n{}", self.header(), self.effective));
        };
        let key = &*shorten(key);
        let likeness =
            |known: &&str| (1e3 * strsim::jaro_winkler(&key.to_lowercase(), known)) as u32;
        let nearest = self.known.iter().copied().max_by_key(likeness).filter(|k| likeness(k) > 800);
        let dotted = self.path.split_once('.').filter(|_| value.is_table() && !self.listed);
        let fix = match (tables_with_key(key), nearest, dotted) {
            (Some(tables_with_key), Some(nearest), _) => {
                format!("it belongs under {tables_with_key}, or did you mean `{nearest}`?")
            }
            (Some(tables_with_key), ..) => format!("it belongs under {tables_with_key}"),
            (_, Some(nearest), _) => format!("did you mean `{nearest}`?"),
            (.., Some((group, name))) => {
                format!("a name with dots needs quotes, as in [{group}.\"{name}.{key}\"]")
            }
            _ => format!("the keys here are {}", self.known.join(", ")),
        };
        let place = if self.path.is_empty() { "the file".into() } else { shorten(&self.header()) };
        Err(Fault { offset, message: format!("unknown key `{key}` in {place}; {fix}") })
    }
}
