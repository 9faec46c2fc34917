//! The bank's two servers and its client, as one program.

use ringbus::{Error, ErrorKind, Result};

fn main() -> Result<()> {
    match std::env::args().nth(1).as_deref() {
        Some("east") => bank::east::run(),
        Some("west") => bank::west::run(),
        Some("teller") => bank::teller::run(),
        _ => Err(Error::new(ErrorKind::Invalid, "usage: bank east|west|teller")),
    }
}
