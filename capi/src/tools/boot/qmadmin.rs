//! `qmadmin`, as far as scripts use it to make queues. Its device is a file of `[queues]` tables,
//! which `tmboot` adds to the bus's configuration.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;
use std::{env, fs, io};

use lexopt::{Arg, Parser};

use super::application::{quote, replace};
use crate::tools::command::{Result, at, complain};

pub const USAGE: &str = "[DEVICE] < COMMANDS";

/// The commands that are about Tuxedo's own storage, or about its prompts.
const IDLE: [&str; 11] =
    ["crdl", "e", "echo", "ipcrm", "qc", "qclose", "qo", "qopen", "v", "verbose", "paginate"];
/// The commands that only print.
const REPORTS: [&str; 6] = ["lidl", "qinfo", "ql", "qlist", "qspacelist", "qspl"];
/// How many arguments each of the commands that prompt for them has.
const SPACE_ARGUMENTS: usize = 10;
const QUEUE_ARGUMENTS: usize = 8;

/// The table for a queue with these arguments of `qcreate`.
fn table(device: &Path, arguments: &[String]) -> Result<String> {
    let [name, order, _, retries, delay, ..] = arguments else {
        return Err(
            "qcreate needs a name, an order, out-of-order places, retries and a delay".into()
        );
    };
    if order.to_lowercase().contains("lifo") {
        return Err(format!("{name}: a queue cannot be lifo").into());
    }
    let number = |text: &str| text.parse::<u32>().map_err(|_| format!("{text:?} is not a number"));
    let (tries, delay) = (u64::from(number(retries)?) + 1, number(delay)?);
    // A script that removes the device and makes it again expects empty queues.
    let time = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
    let path = format!("{}.{}.{time}.db", device.display(), name.replace('/', "_"));
    Ok(format!("path = {}\nmax_tries = {tries}\nretry_delay = \"{delay}s\"\n", quote(&path)))
}

/// What follows a command's options, each of which has a value.
fn skip_options(mut words: &[String]) -> &[String] {
    while let [option, rest @ ..] = words
        && option.starts_with('-')
    {
        let count = if option.len() == 2 { rest.len().min(1) } else { 0 };
        complain(format_args!("ignoring {}", words[..=count].join(" ")));
        words = &rest[count..];
    }
    words
}

pub fn run(arguments: &mut Parser) -> Result {
    let device = match arguments.next()? {
        Some(Arg::Value(path)) => path,
        Some(other) => return Err(other.unexpected().into()),
        None => env::var_os("QMCONFIG").ok_or("QMCONFIG is not set")?,
    };
    let device: PathBuf = std::path::absolute(device)?;
    let mut text = match fs::read_to_string(&device) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        read => read.map_err(at(&device))?,
    };
    let input = io::read_to_string(io::stdin())?;
    let mut lines =
        input.lines().map(|line| shlex::split(line).unwrap_or(vec![line.into()])).peekable();
    let is_command = |words: &Vec<String>| {
        let others = ["qspacecreate", "qspc", "qcreate", "qcr", "q", "quit"];
        let mut known = IDLE.iter().chain(&REPORTS).chain(&others);
        words.first().is_some_and(|word| known.any(|known| known == word))
    };
    while let Some(words) = lines.next() {
        let Some((command, given)) = words.split_first() else { continue };
        // What the line lacks is prompted for, and comes on the next lines.
        let mut complete = |count: usize| {
            let mut all = skip_options(given).to_vec();
            while all.len() < count
                && let Some(answer) = lines.next_if(|next| !is_command(next))
            {
                all.push(answer.join(" "));
            }
            // Newer releases go on to ask about their own features.
            while lines.next_if(|next| matches!(&*next.concat(), "y" | "n")).is_some() {}
            all
        };
        match command.as_str() {
            "q" | "quit" => break,
            "qspacecreate" | "qspc" => _ = complete(SPACE_ARGUMENTS),
            "qcreate" | "qcr" => {
                let arguments = complete(QUEUE_ARGUMENTS);
                let (table, name) = (table(&device, &arguments)?, quote(&arguments[0]));
                if !text.contains(&format!("[queues.{name}]\n")) {
                    text += &format!("[queues.{name}]\n{table}\n");
                }
            }
            idle if IDLE.contains(&idle) => {}
            report if REPORTS.contains(&report) => {
                complain(format_args!("ignoring {report}; see `ringbus queue`"));
            }
            other => return Err(format!("{other} is not supported; see `ringbus queue`").into()),
        }
    }
    replace(&device, &text)
}
