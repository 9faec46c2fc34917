//! A call whose handler is running.

use super::meter::{Meter, Timed};
use crate::error::Error;
use crate::identity::Peer;
use crate::link::LinkId;
use crate::link::wire::kind;
use crate::trace::Ending;

#[derive(Debug)]
pub(super) enum Progress {
    Open,
    /// It has been answered, or an exchange has taken it over.
    Passed,
    Unwanted(Error),
}

#[derive(Debug)]
pub(super) struct Running {
    pub link: LinkId,
    pub call: u32,
    pub service: u32,
    pub kind: u8,
    pub progress: Progress,
    /// Present if the call is timed, until an exchange takes that over.
    pub timed: Option<Timed>,
    /// How it has ended, unless it is open.
    pub ending: Ending,
    pub reply: usize,
    pub watched: bool,
}

impl Running {
    #[cold]
    pub fn stop_clock(&self, timed: Timed, meter: &Meter, caller: &Peer, failed: bool) {
        let unanswered =
            matches!(self.progress, Progress::Open) && (failed || self.kind != kind::SEND);
        let ending = if unanswered { Ending::Aborted } else { self.ending };
        meter.stop(timed, caller, ending.for_request(self.kind), self.reply);
    }

    pub fn give_up(&mut self, why: Error) {
        (self.ending, self.progress) = (Ending::of_error(&why), Progress::Unwanted(why));
    }
}
