//! `ringbus top`: the terminal, the keys, and the threads that feed the screen.

mod history;
mod screen;
#[cfg(test)]
mod tests;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use clap::Args;
use ratatui::crossterm::event::{self, Event};
use ringbus::{Admin, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

use self::history::{History, Order};
use self::screen::Screen;
use super::reading::{self, Reading};
use crate::exit;

const MIN_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, Args)]
pub struct Top {
    /// How often to look, such as 500ms or 2s
    #[arg(long, value_name = "D", default_value = "1s", value_parser = interval)]
    interval: Duration,
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if interval < MIN_INTERVAL {
        Err(format!("the least is {MIN_INTERVAL:?}"))
    } else {
        Ok(interval)
    }
}

enum Input {
    Reading(Instant, Result<Box<Reading>>),
    Terminal(Event),
    Quit,
}

impl Top {
    pub fn run(self) -> Result<()> {
        let mut admin = reading::admin()?;
        let history = History::new(Reading::take(&mut admin)?, Instant::now());
        if !io::stdout().is_terminal() {
            return self.print_once(admin, history);
        }
        let (inputs, received) = mpsc::sync_channel(16);
        let (for_signals, for_keys) = (inputs.clone(), inputs.clone());
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
        thread::spawn(move || signals.forever().next().map(|_| for_signals.send(Input::Quit)));
        // On a thread, so that the keys still work while a supervisor is not answering.
        thread::spawn(move || watch(admin, self.interval, &inputs));
        let shown = show(Screen::new(history), for_keys, &received);
        Ok(shown.and(ratatui::try_restore())?)
    }

    fn print_once(&self, mut admin: Admin, mut history: History) -> Result<()> {
        exit::say(format_args!(
            "the output is not a terminal, so here is one reading over {:?}; \
             for scripts there is `ringbus status --json`",
            self.interval
        ));
        thread::sleep(self.interval);
        history.add(Reading::take(&mut admin)?, Instant::now());
        exit::print(history.services(Order::Busiest).to_text()).map(drop)
    }
}

fn show(mut screen: Screen, keys: SyncSender<Input>, inputs: &Receiver<Input>) -> io::Result<()> {
    // This also has a panic restore the terminal.
    let mut terminal = ratatui::try_init()?;
    thread::spawn(move || {
        while event::read().is_ok_and(|event| keys.send(Input::Terminal(event)).is_ok()) {}
        keys.send(Input::Quit)
    });
    loop {
        terminal.draw(|frame| screen.draw(frame))?;
        match inputs.recv() {
            Ok(Input::Reading(time, reading)) => screen.update(reading.map(|it| *it), time),
            Ok(Input::Terminal(Event::Key(key))) if screen.press(key).is_break() => return Ok(()),
            Ok(Input::Terminal(_)) => {}
            Ok(Input::Quit) | Err(_) => return Ok(()),
        }
    }
}

/// Takes readings over one connection, so that a new supervisor always shows as a failed reading.
fn watch(admin: Admin, interval: Duration, inputs: &SyncSender<Input>) {
    let mut kept = Some(admin);
    loop {
        thread::sleep(interval);
        let reading = kept.take().map_or_else(reading::admin, Ok).and_then(|mut admin| {
            let reading = Reading::take(&mut admin)?;
            kept = Some(admin);
            Ok(Box::new(reading))
        });
        if inputs.send(Input::Reading(Instant::now(), reading)).is_err() {
            return;
        }
    }
}
