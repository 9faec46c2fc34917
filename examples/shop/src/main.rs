//! The shop's three servers, as one program. `ringbus.toml` says how many of each to run.

mod front;
mod pricing;
mod shipping;

use ringbus::{Error, ErrorKind, Result, Typed};
use serde::{Deserialize, Serialize};

/// What the servers pass to each other.
#[derive(Serialize, Deserialize)]
struct Order {
    count: u32,
    item: String,
}

impl Typed for Order {
    const NAME: &str = "shop.Order/1";
}

fn main() -> Result<()> {
    match std::env::args().nth(1).as_deref() {
        Some("front") => front::run(),
        Some("pricing") => pricing::run(),
        Some("shipping") => shipping::run(),
        _ => Err(Error::new(ErrorKind::Invalid, "usage: shop front|pricing|shipping")),
    }
}
