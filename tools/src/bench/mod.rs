//! `ringbus bench`, which measures this host on private buses.

use ringbus::{Error, ErrorKind, Result};
use ringbus_bench::{BadInput, Options, Suite};

use crate::exit;

const QUICK_CASES: &[&str] = &["hot-32", "hot-4k", "in-flight", "one-way", "asleep", "one-core"];

/// The benchmarks, with workers that are this program started again as `ringbus bench`.
pub fn suite() -> Suite {
    Suite::new(&["bench"]).by_default(QUICK_CASES)
}

pub fn run(options: &Options) -> Result<()> {
    let outcome = suite().run(options).map_err(|error| {
        let kind = if error.is::<BadInput>() { ErrorKind::Invalid } else { ErrorKind::Aborted };
        Error::new(kind, format!("{error:#}"))
    })?;
    exit::print(outcome.text()).map(drop)
}
