//! A `bank teller` process, which is started again whenever it has died.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Stdio};
use std::sync::{Arc, Mutex};

use crate::checker::{Order, Reported};
use crate::system::{BANK, Place};

/// The process, for another thread to kill.
#[derive(Clone, Default)]
pub struct Process(Arc<Mutex<Option<Child>>>);

impl Process {
    /// Returns whether there was one.
    pub fn kill(&self) -> bool {
        let Some(mut child) = self.0.lock().unwrap().take() else { return false };
        let was_alive = child.try_wait().unwrap().is_none();
        child.kill().unwrap();
        child.wait().unwrap();
        was_alive
    }
}

pub struct Teller {
    pub process: Process,
    place: Place,
    pipes: Option<(ChildStdin, BufReader<ChildStdout>)>,
}

impl Teller {
    pub fn new(place: &Place) -> Self {
        Self { process: Process::default(), place: place.clone(), pipes: None }
    }

    /// Its answer, unless it dies first.
    pub fn ask(&mut self, line: &str) -> Option<String> {
        let (input, output) = self.pipes.get_or_insert_with(|| {
            let mut command = self.place.command(BANK);
            command.arg("teller").stdin(Stdio::piped()).stdout(Stdio::piped());
            let mut process = self.process.0.lock().unwrap();
            let child = process.insert(command.spawn().unwrap());
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()))
        });
        let mut answer = String::new();
        _ = input.write_all(format!("{line}\n").as_bytes());
        output.read_line(&mut answer).unwrap();
        if answer.pop() == Some('\n') {
            return Some(answer);
        }
        self.pipes = None;
        self.process.kill();
        None
    }

    pub fn transfer(&mut self, order: &Order) -> Reported {
        match self.ask(&order.to_string()) {
            Some(answer) if answer == "committed" => Reported::Committed,
            Some(answer) if answer.starts_with("rolled back: ") => Reported::RolledBack,
            Some(answer) if answer.starts_with("in doubt: ") => Reported::InDoubt,
            Some(answer) => panic!("a teller has said {answer:?}"),
            None => Reported::InDoubt,
        }
    }

    pub fn audit(&mut self) -> Option<i64> {
        Some(self.ask("audit")?.strip_prefix("total ")?.parse().unwrap())
    }
}

impl Drop for Teller {
    fn drop(&mut self) {
        self.process.kill();
    }
}
