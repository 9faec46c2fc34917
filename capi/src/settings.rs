//! The settings that `tmloadcf` leaves for an application's programs, in comments of `$TUXCONFIG`.

use std::ffi::{CString, c_char};
use std::sync::OnceLock;
use std::{env, fs};

/// Starts such a comment. A name, a tab and the value follow.
pub const MARK: &str = "#: ";
pub const BLOCKTIME: &str = "RINGBUS_BLOCKTIME";
pub const LOG_PREFIX: &str = "ULOGPFX";
/// The variable that lists the services of a server for which a transaction is begun.
pub const AUTOTRAN: &str = "RINGBUS_AUTOTRAN";

/// The values that `text` has for `name`.
pub fn values<'a>(text: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines()
        .filter_map(move |line| line.strip_prefix(MARK)?.strip_prefix(name)?.strip_prefix('\t'))
}

/// The environment's variable, or else the application's setting.
pub fn get(name: &str) -> Option<String> {
    env::var(name).ok().or_else(|| {
        let text = fs::read_to_string(env::var_os("TUXCONFIG")?).ok()?;
        values(&text, name).next().map(String::from)
    })
}

/// The application's `ULOGPFX`, or NULL.
#[unsafe(no_mangle)]
extern "C" fn rb_log_prefix() -> *const c_char {
    static PREFIX: OnceLock<CString> = OnceLock::new();
    let prefix = PREFIX.get().or_else(|| {
        let found = CString::new(get(LOG_PREFIX)?).ok()?;
        Some(PREFIX.get_or_init(|| found))
    });
    prefix.map_or(std::ptr::null(), |prefix| prefix.as_ptr())
}
