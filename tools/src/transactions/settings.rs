//! What the configuration says of transactions.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use ringbus::{Error, ErrorKind, Result};

const MOST_OPEN: usize = 1 << 16;
const RECOVERY_INTERVALS: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(3600)];

/// These reach the coordinator as arguments, so a reload restarts it if any has changed.
#[derive(Debug, Clone, Args)]
pub struct Settings {
    #[arg(long)]
    pub path: PathBuf,
    #[arg(long)]
    pub max_open: usize,
    #[arg(long, value_parser = humantime::parse_duration)]
    pub recovery_interval: Duration,
}

impl Settings {
    pub fn new(path: PathBuf) -> Self {
        Self { path, max_open: 4096, recovery_interval: Duration::from_secs(5) }
    }

    pub fn check(&self) -> Result<()> {
        let [shortest, longest] = RECOVERY_INTERVALS;
        let fault = if self.path.as_os_str().is_empty() {
            "`path` must name the coordinator's log; write something like path = \"transactions.db\"".into()
        } else if !(1..=MOST_OPEN).contains(&self.max_open) {
            format!("`max_open` is {}, and must be from 1 to {MOST_OPEN}", self.max_open)
        } else if !(shortest..=longest).contains(&self.recovery_interval) {
            "`recovery_interval` must be from 10ms to 1h".into()
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Invalid, fault))
    }

    /// The flags that give these settings.
    pub fn flags(&self) -> Vec<OsString> {
        let mut path = OsString::from("--path=");
        path.push(&self.path);
        let interval = humantime::format_duration(self.recovery_interval);
        let max_open = format!("--max-open={}", self.max_open);
        vec![path, max_open.into(), format!("--recovery-interval={interval}").into()]
    }
}
