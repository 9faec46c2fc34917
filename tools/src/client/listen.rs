//! `ringbus listen`.

use std::time::{Duration, Instant};

use clap::Args;
use ringbus::supervisor::check_wildcards;
use ringbus::{Error, ErrorKind, Notice, Result, Subscribe};
use serde::Serialize;

use super::{Run, connect, retained};
use crate::exit::{self, say};
use crate::json::message_line;

#[derive(Debug, Args)]
pub struct Listen {
    /// An event's name, or a pattern in which * is one part between dots and a last > is the rest
    event: String,
    /// Leave after this many events
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Leave after this long. That is a timeout if no event has come, or fewer than --count
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Print no newline after each body
    #[arg(long)]
    raw: bool,
    /// Print a JSON object on one line for each event, with its name, headers, label, code and body
    #[arg(long, conflicts_with = "raw")]
    json: bool,
    /// Lose events rather than hold posters back, and report how many
    #[arg(long)]
    lossy: bool,
    /// First print the events that the bus has retained, oldest first
    #[arg(long)]
    retained: bool,
    /// Wait up to this long for the supervisor to be started
    #[arg(long, value_name = "D", default_value = "2s", value_parser = humantime::parse_duration)]
    wait: Duration,
}

impl Listen {
    pub fn run(self) -> Result<()> {
        let run = Run::begin();
        let endpoint = connect("ringbus listen", self.wait, None)?;
        check_wildcards(&self.event).unwrap_or_else(exit::warn);
        let terms = Subscribe::to(&self.event);
        let terms = if self.lossy { terms.lossy() } else { terms };
        let subscription = match self.retained {
            true => retained::subscribe(&endpoint, terms)?,
            false => endpoint.subscribe(terms)?,
        };
        say(format_args!("listening for {:?}", self.event));
        let (began, mut reported, mut is_live) = (Instant::now(), 0, !self.retained);
        for printed in 0..self.count.unwrap_or(u64::MAX) {
            let left = self.timeout.map_or(Duration::MAX, |it| it.saturating_sub(began.elapsed()));
            // Once the time is up, what has come is still printed, and nothing more is taken in.
            if left.is_zero() {
                endpoint.stopper().stop();
            }
            let event = match endpoint.receive_timeout(subscription, left) {
                Ok(Some(event)) => event,
                Ok(None) => return self.end_of_time(printed),
                Err(error) if error.kind() != ErrorKind::Stopping => return Err(error),
                Err(_) if left.is_zero() => return self.end_of_time(printed),
                Err(_) => {
                    run.note_drained();
                    break;
                }
            };
            if !event.is_retained() && !std::mem::replace(&mut is_live, true) {
                say(format_args!("live events follow"));
            }
            if !exit::print(self.format(&event))? {
                break;
            }
            let dropped = if self.lossy { endpoint.dropped(subscription)? } else { 0 };
            if std::mem::replace(&mut reported, dropped) < dropped {
                say(format_args!("{dropped} events have been dropped"));
            }
        }
        Ok(())
    }

    fn format(&self, event: &Notice) -> Vec<u8> {
        match (self.json, self.raw) {
            (true, _) => json_line(event, self.retained).into(),
            (_, true) => event.body().to_vec(),
            _ => [event.body().as_ref(), b"\n"].concat(),
        }
    }

    fn end_of_time(&self, printed: u64) -> Result<()> {
        let message = match self.count {
            None if printed > 0 => return Ok(()),
            Some(count) if printed > 0 => format!("only {printed} of {count} events came in time"),
            _ => "no event came in time".into(),
        };
        Err(Error::new(ErrorKind::TimedOut, message))
    }
}

fn json_line(notice: &Notice, marks_retained: bool) -> String {
    #[derive(Serialize)]
    struct About<'a> {
        event: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        retained: Option<bool>,
    }
    let retained = marks_retained.then(|| notice.is_retained());
    message_line(About { event: notice.event().unwrap_or_default(), retained }, notice.body())
}
