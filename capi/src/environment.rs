//! Environment files, as `tuxreadenv` and `tmaxreadenv` read them.

use std::ffi::{CString, OsStr, OsString, c_int};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::{env, fs};

use ringbus_fielded::table::lines;

use crate::abi::{TPEINVAL, TPEOS};
use crate::args::Text;
use crate::error::{entry, fault, log, require};

/// The name and the value in `NAME=value`.
fn split(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let equals = line.iter().position(|&byte| byte == b'=')?;
    Some((line[..equals].trim_ascii(), &line[equals + 1..]))
}

/// The label in `[label]`.
fn label_of(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix(b"[")?.split(|&byte| byte == b']').next().map(<[u8]>::trim_ascii)
}

/// Replaces each `${NAME}`, and unescapes each `\$` and `\\`.
fn expand(mut text: &[u8], look_up: impl Fn(&OsStr) -> Option<OsString>) -> OsString {
    let mut expanded = Vec::new();
    loop {
        let end = text.iter().position(|&byte| byte == b'}');
        text = match (text, end) {
            ([], _) => return OsString::from_vec(expanded),
            ([b'$', b'{', ..], Some(end)) => {
                let value = look_up(OsStr::from_bytes(&text[2..end])).unwrap_or_default();
                expanded.extend(value.as_bytes());
                &text[end + 1..]
            }
            ([b'\\', byte @ (b'$' | b'\\'), rest @ ..] | [byte, rest @ ..], _) => {
                expanded.push(*byte);
                rest
            }
        };
    }
}

/// Variables to be set, in order, on top of the process's own.
#[derive(Default)]
pub struct Variables(pub Vec<(OsString, OsString)>);

impl Variables {
    pub fn get(&self, name: &OsStr) -> Option<OsString> {
        let own = self.0.iter().rfind(|(own, _)| own == name);
        own.map(|(_, value)| value.clone()).or_else(|| env::var_os(name))
    }

    /// Adds what a file in Tuxedo's form sets for everyone and for `label`. Gives whether the file
    /// has that label.
    pub fn read(&mut self, file: &[u8], label: &[u8]) -> bool {
        let (mut is_inside, mut is_found) = (true, label.is_empty());
        for line in lines(file) {
            let line = line.trim_ascii();
            if let Some(own) = label_of(line) {
                // An empty label goes back to the lines that are for everyone.
                (is_inside, is_found) = (own == label || own.is_empty(), is_found || own == label);
            } else if let Some((name, value)) = split(line).filter(|_| is_inside)
                && name.first().is_some_and(|&first| first.is_ascii_alphabetic() || first == b'_')
            {
                let (word, rest) =
                    name.split_at(name.iter().position(u8::is_ascii_whitespace).unwrap_or(0));
                let has_keyword = word.eq_ignore_ascii_case(b"set") || word == b"export";
                let name = OsStr::from_bytes(if has_keyword { rest.trim_ascii() } else { name });
                self.0.push((name.into(), expand(value, |name| self.get(name))));
            }
        }
        is_found
    }

    /// Gives false if one cannot be set.
    fn set(&self) -> bool {
        self.0.iter().all(|(name, value)| {
            let [name, value] = [name, value].map(|text| CString::new(text.as_bytes()));
            let (Ok(name), Ok(value)) = (name, value) else { return false };
            // SAFETY: both are strings. The program keeps its other threads from the environment
            // meanwhile, as it must for `putenv`.
            unsafe { libc::setenv(name.as_ptr(), value.as_ptr(), 1) == 0 }
        })
    }
}

#[unsafe(no_mangle)]
extern "C" fn tuxreadenv(path: Text<'_>, label: Text<'_>) -> c_int {
    let [path, label] = [path, label].map(|text| text.prefix(usize::MAX).unwrap_or_default());
    let (path, mut variables) = (OsStr::from_bytes(path), Variables::default());
    match fs::read(path).map(|file| variables.read(&file, label)) {
        Ok(true) => {}
        Ok(false) => {
            let (path, label) = (path.display(), label.escape_ascii());
            log(format_args!("the environment file {path} has no label {label}"));
        }
        Err(error) => {
            log(format_args!("cannot read the environment file {}: {error}", path.display()));
            return -1;
        }
    }
    if variables.set() { 0 } else { -1 }
}

#[unsafe(no_mangle)]
extern "C" fn tmaxreadenv(path: Text<'_>, label: Text<'_>) -> c_int {
    entry(-1, || {
        let path = path.prefix(usize::MAX).ok_or_else(|| fault(TPEINVAL, "the file is NULL"))?;
        let file = fs::read(OsStr::from_bytes(path))
            .map_err(|error| fault(TPEOS, format!("cannot read the environment file: {error}")))?;
        let (label, mut variables) = (label.prefix(usize::MAX), Variables::default());
        let (mut is_inside, mut is_found) = (label.is_none(), label.is_none());
        for line in lines(&file) {
            let line = line.trim_ascii();
            if let Some(own) = label_of(line) {
                is_inside = label == Some(own);
                is_found |= is_inside;
            } else if let Some((name @ [first, ..], value)) = split(line)
                && is_inside
                && *first != b'#'
            {
                let [name, value] = [name, value.trim_ascii()].map(OsStr::from_bytes);
                variables.0.push((name.into(), value.into()));
            }
        }
        require(variables.set(), TPEOS, "a variable of the environment file cannot be set")?;
        require(is_found, TPEINVAL, "the environment file has no such label").map(|()| 1)
    })
}
