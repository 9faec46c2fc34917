//! The strings that open and close a resource manager, and the identity that it has on the bus.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::abi::TPERMERR;
use crate::error::{Result, fault};

/// Names a file with the open string on its first line, and the close string on its second.
pub const FILE: &str = "RINGBUS_OPENINFO_FILE";
/// Names the store, for its identity.
pub const STORE: &str = "RINGBUS_RESOURCE";

/// Where `tmloadcf` leaves such a file for a group.
pub fn file_of_group(config: &Path, group: &str) -> PathBuf {
    config.with_added_extension(format!("{}.openinfo", group.replace('/', "%2F")))
}

/// It has no `Debug`, because the strings can hold passwords.
pub struct Opening {
    pub open: Vec<u8>,
    pub close: Vec<u8>,
    prefix: String,
    /// The store's name, if the user has given one.
    chosen: Option<String>,
    fingerprint: u64,
}

impl Opening {
    /// `name` is that of the resource manager, and `group` what a client has given to `tpinit`.
    pub fn read(name: &str, group: Option<&str>) -> Result<Self> {
        let variable = |name| env::var_os(name).map(OsStringExt::into_vec);
        let of_group = || Some(file_of_group(env::var_os("TUXCONFIG")?.as_ref(), group?));
        let mut store = env::var(STORE).ok().filter(|store| !store.is_empty());
        let file = env::var_os(FILE)
            .map(PathBuf::from)
            .or_else(|| of_group().inspect(|_| store = store.take().or(group.map(String::from))));
        let strings = match (variable("RINGBUS_OPENINFO"), file) {
            (None, Some(path)) => {
                let text = fs::read(&path).map_err(|error| {
                    fault(TPERMERR, format!("the open string in {}: {error}", path.display()))
                })?;
                let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text);
                let mut lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
                [(); 2].map(|()| lines.next().map(Vec::from))
            }
            (open, _) => [open, variable("RINGBUS_CLOSEINFO")],
        };
        let prefix = format!("{name}:");
        let [open, close] = strings
            .map(Option::unwrap_or_default)
            .map(|text| text.strip_prefix(prefix.as_bytes()).map(Vec::from).unwrap_or(text));
        Ok(Self { fingerprint: fingerprint(&open), open, close, prefix, chosen: store })
    }

    /// `named` is what the switch calls its store, if it has said.
    pub fn identity(&self, named: Option<&str>) -> String {
        match self.chosen.as_deref().or(named) {
            Some(store) => format!("{}{store}", self.prefix),
            None => format!("{}{:016x}", self.prefix, self.fingerprint),
        }
    }
}

/// FNV-1a of what says which store is meant, which every version of the library computes alike.
fn fingerprint(open: &[u8]) -> u64 {
    // Processes in two working directories can mean two stores by one relative path.
    let store = match fs::canonicalize(OsStr::from_bytes(open)) {
        Ok(path) => path.into_os_string().into_vec(),
        Err(_) => without_passwords(&String::from_utf8_lossy(open)).into_bytes(),
    };
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    store.into_iter().fold(0xcbf2_9ce4_8422_2325, step)
}

/// Leaves out `password=…`, `pwd=…`, a URI's `user:…@` and Oracle's `Acc=P/user/…`. So a new
/// password leaves the identity as it was, and the identity cannot confirm a guess at one.
fn without_passwords(open: &str) -> String {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let words = open.split(|letter: char| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        match letter {
            _ if was_escaped => {}
            '\\' => is_escaped = true,
            '\'' => is_quoted = !is_quoted,
            _ => return !is_quoted && " \t+,;&?".contains(letter),
        }
        false
    });
    let public = |word: &str| {
        let key = word.split('=').next().unwrap_or_default().to_ascii_lowercase();
        if key.contains("passw") || key.ends_with("pwd") {
            return None;
        }
        if key == "acc" {
            let database = word.rsplit_once('@').map_or("", |(_, database)| database);
            return Some(word.split('/').take(2).collect::<String>() + database);
        }
        let uri = word.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
        Some(uri.map_or(word.into(), |(login, place)| {
            format!("{}@{place}", login.split(':').next().unwrap_or_default())
        }))
    };
    words.filter_map(public).collect::<Vec<_>>().join(" ")
}
