//! What the commands share: how they fail, complain and ask.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub type Result<T = ()> = std::result::Result<T, Failure>;

pub enum Failure {
    /// The command line is wrong.
    Usage(String),
    Failed(String),
}

impl From<lexopt::Error> for Failure {
    fn from(error: lexopt::Error) -> Self {
        Self::Usage(error.to_string())
    }
}

macro_rules! failed_from {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::Failed(error.to_string())
            }
        }
    )*};
}

failed_from!(&str, String, io::Error, ringbus::Error, ringbus_fielded::Error);

/// Adds a file's name to an error.
pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Failure {
    move |error| format!("{}: {error}", path.display()).into()
}

/// Prints a line on standard error, after the command's name. Control characters are escaped.
pub fn complain(text: impl Display) {
    let path = std::env::args_os().next().unwrap_or_default();
    let mut line = format!("{}: ", Path::new(&path).file_name().unwrap_or_default().display());
    for letter in text.to_string().chars() {
        if letter.is_control() { line.extend(letter.escape_default()) } else { line.push(letter) }
    }
    _ = writeln!(io::stderr(), "{line}");
}

/// Asks a question, and fails unless standard input says yes.
pub fn confirm(question: impl Display) -> Result {
    write!(io::stdout(), "{question} (y/n): ").and_then(|()| io::stdout().flush())?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    let is_yes = answer.trim_start().starts_with(['y', 'Y']);
    if is_yes { Ok(()) } else { Err("nothing was done; -y answers yes".into()) }
}

/// A path under the prefix that this program is installed in.
pub fn installed(path: &str) -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    Ok(program.ancestors().nth(3).ok_or("this program is not where it was installed")?.join(path))
}

/// The `ringbus` command: the one that is installed with this program, or else that on the `PATH`.
pub fn ringbus() -> Result<Command> {
    let beside = installed("bin/ringbus")?;
    let mut command = Command::new(if beside.exists() { beside } else { "ringbus".into() });
    command.stdin(Stdio::null());
    Ok(command)
}
