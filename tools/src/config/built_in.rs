//! Managed servers that are this same program.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use ringbus::supervisor::Server;

/// A server that runs `ringbus` with the words of `command`, and then `flags`.
pub fn server(name: &str, command: &[&str], flags: Vec<OsString>) -> Server {
    let program = std::env::current_exe().map_or("ringbus".into(), OsString::from);
    // The kernel adds this once an upgrade has replaced the file. A reload is to start the new one.
    let program =
        program.as_bytes().strip_suffix(b" (deleted)").map_or(&*program, OsStr::from_bytes);
    let words = std::iter::once(program.into()).chain(command.iter().map(OsString::from));
    Server::new(name, words.chain(flags))
}
