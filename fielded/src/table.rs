//! Field tables, which give ids their names.
//!
//! A line is `NAME number type`, and whatever follows is a comment. `*base N` is added to the numbers
//! after it. A line that starts with `#` is skipped, and one with `$` is meant for the C header.
//!
//! ```
//! use ringbus_fielded::table::{Names, Table};
//! use ringbus_fielded::Dialect;
//!
//! let table = Table::parse(Dialect::Fml32, "shop.tbl".as_ref(), b"*base 400\nPRICE 1 long -\n")?;
//! let mut names = Names::default();
//! names.add(&table);
//! assert_eq!(names.id("PRICE").unwrap().raw(), 33554833);
//! # Ok::<(), ringbus_fielded::Error>(())
//! ```

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use crate::error::{Error, Result};
use crate::id::{Dialect, Id};

const MAX_NAME: usize = 256;

/// A line of a table that has a meaning.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Line {
    /// A field's name and id.
    Field(String, Id),
    /// What follows a `$`.
    Verbatim(Vec<u8>),
}

/// One file of fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Table {
    /// In the order of the file.
    pub lines: Vec<Line>,
}

impl Table {
    /// Reads a file.
    pub fn read(dialect: Dialect, path: &Path) -> Result<Self> {
        let bytes =
            fs::read(path).map_err(|cause| Error::TableOpen { path: path.into(), cause })?;
        Self::parse(dialect, path, &bytes)
    }

    /// Parses a file's contents. `path` is for the errors.
    pub fn parse(dialect: Dialect, path: &Path, bytes: &[u8]) -> Result<Self> {
        let (mut table, mut base) = (Self::default(), 0);
        for (number, line) in (1..).zip(lines(bytes)) {
            let syntax = |cause| Error::TableSyntax { path: path.into(), line: number, cause };
            if let Some(text) = line.trim_ascii_start().strip_prefix(b"$") {
                table.lines.push(Line::Verbatim(text.into()));
                continue;
            }
            let text = String::from_utf8_lossy(&line);
            let words: Vec<_> = text.split('#').next().unwrap_or("").split_whitespace().collect();
            match words[..] {
                [] => {}
                [word, value, ..] if word.eq_ignore_ascii_case("*base") => {
                    base = decimal(value).map_err(syntax)?;
                }
                [name, number, kind, ..] => {
                    table.lines.push(field(dialect, name, base, number, kind).map_err(syntax)?);
                }
                _ => return Err(syntax("write `NAME number type` or `*base number`".into())),
            }
        }
        Ok(table)
    }

    /// The system fields: `STATLIN`, `FORMNAM` and `SRVCNM`.
    pub fn system(dialect: Dialect) -> Self {
        Self::parse(dialect, Path::new(""), include_bytes!("system.tbl")).unwrap_or_default()
    }

    /// Reads a table that the environment lists, from the first of its folders that has it.
    pub fn find(dialect: Dialect, name: &Path) -> Result<Self> {
        let folders = match dialect {
            Dialect::Fml32 => env::var_os("FLDTBLDIR32"),
            Dialect::Fml16 => env::var_os("FLDTBLDIR"),
            Dialect::Fdl => None,
        };
        let folders = folders.unwrap_or_else(|| ".".into());
        match env::split_paths(&folders).map(|folder| folder.join(name)).find(|at| at.is_file()) {
            Some(path) => Self::read(dialect, &path),
            None if name == "Usysfl32" || name == "Usysflds" => Ok(Self::system(dialect)),
            // Those of the MIB, which applications list out of habit.
            None if name == "tpadm" || name == "evt_mib" => Ok(Self::default()),
            None if name.is_absolute() => Self::read(dialect, name),
            None => {
                let cause = io::Error::other(format!("it is not in {}", folders.display()));
                Err(Error::TableOpen { path: name.into(), cause })
            }
        }
    }

    /// The tables that `FIELDTBLS32`, `FIELDTBLS` or `FDLFILE` lists, or the vendor's default.
    pub fn listed(dialect: Dialect) -> Vec<PathBuf> {
        let (variable, default) = match dialect {
            Dialect::Fml32 => ("FIELDTBLS32", "fld.tbl"),
            Dialect::Fml16 => ("FIELDTBLS", "fld.tbl"),
            Dialect::Fdl => ("FDLFILE", "tmax.fdl"),
        };
        let list = env::var_os(variable).filter(|list| !list.is_empty()).unwrap_or(default.into());
        let names = list.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        names.filter(|name| !name.is_empty()).map(|name| OsStr::from_bytes(name).into()).collect()
    }

    /// Its fields, in the order of the file.
    pub fn fields(&self) -> impl DoubleEndedIterator<Item = (&str, Id)> {
        self.lines.iter().filter_map(|line| match line {
            Line::Field(name, id) => Some((name.as_str(), *id)),
            Line::Verbatim(_) => None,
        })
    }
}

/// The lines of a text file as an editor has saved it: with any line endings, and with or without a
/// byte-order mark. UTF-16 becomes UTF-8, and any other encoding stays as it is.
pub fn lines(bytes: &[u8]) -> Vec<Vec<u8>> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest.into(),
    };
    // DOS ends a file with this byte.
    let text = text.strip_suffix(b"\x1a").unwrap_or(&text);
    let lines = text.split(|&byte| byte == b'\n').flat_map(|line| {
        let end = line.iter().rposition(|&byte| byte != b'\r').map_or(0, |last| last + 1);
        line[..end].split(|&byte| byte == b'\r')
    });
    lines.map(Vec::from).collect()
}

fn decimal(word: &str) -> std::result::Result<u64, String> {
    word.parse::<u32>().map(u64::from).map_err(|_| format!("{word:?} is not a field number"))
}

fn field(
    dialect: Dialect,
    name: &str,
    base: u64,
    number: &str,
    kind: &str,
) -> std::result::Result<Line, String> {
    let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !is_word || name.len() > MAX_NAME {
        return Err(format!("the name {name:?} must be up to {MAX_NAME} letters, digits and `_`"));
    }
    let number = base + decimal(number)?;
    let kind =
        dialect.types().find(|of| of.name().eq_ignore_ascii_case(kind)).ok_or_else(|| {
            let known: Vec<_> = dialect.types().map(|of| of.name()).collect();
            format!("the type {kind:?} is none of {}", known.join(", "))
        })?;
    let id = u32::try_from(number).ok().and_then(|number| Id::new(dialect, kind, number));
    let most = dialect.max_number();
    id.map(|id| Line::Field(name.into(), id))
        .ok_or_else(|| format!("{name} has the number {number}, which is not from 1 to {most}"))
}

/// The names of several tables, for looking up in both directions.
#[derive(Debug, Clone, Default)]
pub struct Names {
    ids: HashMap<String, Id>,
    names: HashMap<Id, String>,
}

impl Names {
    /// Reads the tables that the environment [lists](Table::listed). One that cannot be read is left
    /// out, and the first such error comes with the result.
    pub fn from_environment(dialect: Dialect) -> (Self, Option<Error>) {
        let (mut names, mut first_error) = (Self::default(), None);
        for name in Table::listed(dialect) {
            match Table::find(dialect, &name) {
                Ok(table) => names.add(&table),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        (names, first_error)
    }

    /// Adds what earlier tables have not defined. If a table has a name twice, the later line
    /// counts, as it does in the C header.
    pub fn add(&mut self, table: &Table) {
        for (name, id) in table.fields().rev() {
            self.ids.entry(name.into()).or_insert(id);
        }
        for (name, id) in table.fields() {
            self.names.entry(id).or_insert_with(|| name.into());
        }
    }

    /// The id that has this name.
    pub fn id(&self, name: &str) -> Option<Id> {
        self.ids.get(name).copied()
    }

    /// The first name that this id was given.
    pub fn name(&self, id: Id) -> Option<&str> {
        self.names.get(&id).map(String::as_str)
    }
}
