//! C programs, built against the installed files, and run on a private bus each.
//!
//! With `RINGBUS_TEST_VALGRIND` set, every one of them runs under valgrind.

#[expect(dead_code, reason = "it is shared with the command's tests")]
#[path = "../../../tools/tests/operate/host.rs"]
mod host;

mod booting;
mod building;
mod fielded;
mod kit;
mod ledgers;
mod mixed;
mod postgres;
mod programs;
mod servers;
mod switches;
mod transactions;
mod tuxedo;
