//! Finds durations and patterns that would be accepted and misread, in the configuration file and
//! in every flag.

use std::any::TypeId;
use std::time::Duration;

use clap::{ArgMatches, Command};
use ringbus::supervisor::check_wildcards;
use ringbus::{Error, ErrorKind, Result};

use crate::exit;

/// Checks a duration that `humantime` accepts. An error continues a sentence about the setting.
pub fn check_duration(text: &str) -> Result<(), String> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        let (minutes, months) = (text.replace('M', "m"), text.replace('M', "month"));
        return Err(format!(
            "is ambiguous: M could be minutes or months; write {minutes:?} or {months:?}"
        ));
    }
    // The parser joins digits across spaces. That is right for "1 500ms", but not for "1 30s".
    let words: Vec<&str> = text.split_whitespace().collect();
    let digits = |word: &str| word.bytes().take_while(u8::is_ascii_digit).count();
    let is_joined = |[left, right]: &[&str; 2]| {
        left.ends_with(|c: char| c.is_ascii_digit()) && ![0, 3].contains(&digits(right))
    };
    if words.array_windows().any(is_joined) {
        return Err(format!(
            "is ambiguous: a number in {text:?} has no unit; write one such as \"1m 30s\""
        ));
    }
    Ok(())
}

/// Checks every duration and pattern on the command line, whichever command it belongs to.
pub fn check_flags(command: &Command, matches: &ArgMatches) -> Result<()> {
    for argument in command.get_arguments() {
        let (id, parsed_as) = (argument.get_id().as_str(), argument.get_value_parser().type_id());
        let is_pattern = argument.get_value_names().is_some_and(|names| names == ["PATTERN"]);
        for text in matches.try_get_raw(id).into_iter().flatten().flatten() {
            let text = text.to_string_lossy();
            if parsed_as == TypeId::of::<Duration>() {
                check_duration(&text).map_err(|problem| {
                    let flag = argument.get_long().unwrap_or(id);
                    Error::new(ErrorKind::Invalid, format!("--{flag} {problem}"))
                })?;
            } else if is_pattern {
                check_wildcards(&text).unwrap_or_else(exit::warn);
            }
        }
    }
    let inner = matches.subcommand();
    match inner.and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches))) {
        Some((command, matches)) => check_flags(command, matches),
        None => Ok(()),
    }
}

/// A warning for a service name that looks like a pattern.
pub fn pattern_as_name(name: &str) -> Option<String> {
    name.contains(['*', '>']).then(|| {
        format!("{name:?} is taken as the name of one service, because patterns do not work here")
    })
}
