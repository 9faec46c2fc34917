//! `tmloadcf`.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use lexopt::{Arg, Parser};

use super::application::{bus_directory, configured_path, replace, supervisor};
use super::translate::{Translation, translate};
use super::ubb;
use crate::tools::command::{Failure, Result, at, complain, confirm, installed};

pub const USAGE: &str = "[-y] [-n] [-c] [-b BLOCKS] {UBBCONFIG | -}";

/// Makes a new file, so that nobody who has an older one open can read it.
fn write_secret(path: &Path, text: &str) -> io::Result<()> {
    _ = fs::remove_file(path);
    File::options().write(true).create_new(true).mode(0o600).open(path)?.write_all(text.as_bytes())
}

pub fn run(arguments: &mut Parser) -> Result {
    let (mut source, mut is_confirmed, mut only_checks) = (None, false, false);
    while let Some(argument) = arguments.next()? {
        match argument {
            Arg::Short('y') => is_confirmed = true,
            Arg::Short('n' | 'c') => only_checks = true,
            // The size of Tuxedo's binary file.
            Arg::Short('b') => _ = arguments.value()?,
            Arg::Value(path) if source.is_none() => source = Some(PathBuf::from(path)),
            other => return Err(other.unexpected().into()),
        }
    }
    let source = source.ok_or(Failure::Usage("name a UBBCONFIG file".into()))?;
    let mut bytes = Vec::new();
    if source.as_os_str() == "-" {
        is_confirmed = true;
        io::stdin().read_to_end(&mut bytes)?;
    } else {
        bytes = fs::read(&source).map_err(at(&source))?;
    }
    let supplied = installed("lib/ringbus/vendor/bin")?;
    let Translation { application, path, secrets, ignored } = ubb::parse(&bytes)
        .and_then(|entries| translate(entries, configured_path(), &supplied))
        .map_err(|(line, cause)| format!("{}, line {line}: {cause}", source.display()))?;
    for (line, what) in ignored {
        complain(format_args!("{}, line {line}: ignoring {what}", source.display()));
    }
    if only_checks {
        return Ok(());
    }
    let directory = bus_directory(&path);
    if supervisor(&directory)?.is_some() {
        return Err("the application is running; shut it down first".into());
    }
    if !is_confirmed && path.exists() {
        confirm(format_args!("Replace {}?", path.display()))?;
    }
    for (path, text) in secrets {
        write_secret(&path, &text).map_err(at(&path))?;
    }
    replace(&path, &application.text())?;
    DirBuilder::new().recursive(true).mode(0o755).create(&directory).map_err(at(&directory))
}
