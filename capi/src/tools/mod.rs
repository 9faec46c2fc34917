//! The vendors' commands. `c/tool/main.c` links them into one program, which is installed under each
//! of their names. The shared library leaves them out.

mod boot;
mod command;
mod headers;
mod servers;
mod ud;

use std::ffi::c_int;
use std::path::Path;

use lexopt::Parser;
use ringbus_fielded::Dialect;

use self::boot::{control, load, qmadmin, tmadmin};
use self::command::{Failure, complain};

#[unsafe(no_mangle)]
extern "C" fn rb_tool_main() -> c_int {
    let arguments = &mut Parser::from_env();
    arguments.set_short_equals(false);
    let path = arguments.bin_name().unwrap_or_default().to_owned();
    let name = Path::new(&path).file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let (usage, result) = match name {
        "mkfldhdr32" => (headers::USAGE, headers::mkfldhdr(Dialect::Fml32, arguments)),
        "mkfldhdr" => (headers::USAGE, headers::mkfldhdr(Dialect::Fml16, arguments)),
        "fdlc" => (headers::FDLC_USAGE, headers::fdlc(arguments)),
        "ud32" | "wud32" => (ud::USAGE, ud::run(Dialect::Fml32, arguments)),
        "ud" | "wud" => (ud::USAGE, ud::run(Dialect::Fml16, arguments)),
        "TMUSREVT" => ("", servers::event_broker()),
        "TMQFORWARD" => (servers::FORWARD_USAGE, servers::forward(arguments)),
        "tmloadcf" => (load::USAGE, load::run(arguments)),
        "tmboot" => (control::USAGE, control::boot(arguments)),
        "tmshutdown" => (control::USAGE, control::shutdown(arguments)),
        "tmipcrm" => ("[-y] [-n] [TUXCONFIG]", control::remove(arguments)),
        "tmadmin" => (tmadmin::USAGE, tmadmin::run(arguments)),
        "qmadmin" => (qmadmin::USAGE, qmadmin::run(arguments)),
        _ => ("", Err("run this program by one of its links, such as mkfldhdr32".into())),
    };
    match result {
        Ok(()) => 0,
        Err(Failure::Usage(cause)) => {
            complain(cause);
            eprintln!("usage: {name} {usage}");
            2
        }
        Err(Failure::Failed(cause)) => {
            complain(cause);
            1
        }
    }
}
