//! `tmadmin`, as far as boot scripts use it: to make a transaction log, and to show what runs.

use std::io;

use lexopt::{Arg, Parser};

use crate::tools::command::{Result, at, ringbus};

pub const USAGE: &str = "[-r | -c] < COMMANDS";

/// The commands that are about Tuxedo's own devices and logs, or about its prompts. The coordinator
/// of transactions makes its own log.
const IDLE: [&str; 13] = [
    "crdl", "crlg", "crlog", "d", "default", "dsdl", "dslg", "dslog", "e", "echo", "paginate", "v",
    "verbose",
];
/// The commands whose subjects `ringbus status` shows.
const REPORTS: [&str; 8] =
    ["pclt", "printclient", "pq", "printqueue", "psc", "printservice", "psr", "printserver"];

pub fn run(arguments: &mut Parser) -> Result {
    while let Some(argument) = arguments.next()? {
        if !matches!(argument, Arg::Short('r' | 'c')) {
            return Err(argument.unexpected().into());
        }
    }
    for line in io::stdin().lines() {
        let line = line?;
        match line.split_whitespace().next().filter(|word| !word.starts_with('#')) {
            Some("q" | "quit") => break,
            Some(word) if REPORTS.contains(&word) => {
                let status = ringbus()?.arg("status").status().map_err(at("ringbus".as_ref()))?;
                if !status.success() {
                    return Err(format!("{word} has failed").into());
                }
            }
            Some(word) if !IDLE.contains(&word) => {
                return Err(format!("{word} is not supported; see `ringbus --help`").into());
            }
            _ => {}
        }
    }
    Ok(())
}
