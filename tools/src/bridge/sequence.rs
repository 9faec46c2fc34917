//! Numbers the events of each name, so that an importer can count those that it missed while it
//! was not subscribed.
//!
//! Names have no limit, so both tables start afresh when they are full. That can only make the
//! count too low.

use std::collections::HashMap;
use std::fmt;

const MAX_NAMES: usize = 16 << 10;

/// The value of an event's `Ringbus-Sequence` header.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sequence {
    /// The id of the session that sent it.
    pub session: String,
    /// Counts from 1, for each name and each process.
    pub number: u64,
}

impl Sequence {
    pub fn parse(text: &str) -> Option<Self> {
        let (session, number) = text.split_once('/')?;
        let is_plain = session.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let session = (is_plain && (1..=64).contains(&session.len())).then(|| session.into())?;
        Some(Self { session, number: number.parse().ok()? })
    }

    fn process(&self) -> &str {
        self.session.split('_').next().unwrap_or_default()
    }
}

impl fmt::Display for Sequence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.session, self.number)
    }
}

/// An exporter's last number for each name.
#[derive(Default)]
pub struct Numbering(HashMap<String, u64>);

impl Numbering {
    /// The number of the next event of this name. It is used up by [`advance`](Self::advance).
    pub fn next(&self, event: &str) -> u64 {
        self.0.get(event).map_or(1, |last| last + 1)
    }

    pub fn advance(&mut self, event: &str) {
        if let Some(last) = self.0.get_mut(event) {
            *last += 1;
            return;
        }
        if self.0.len() == MAX_NAMES {
            self.0.clear();
        }
        self.0.insert(event.into(), 1);
    }
}

/// For each exporting process and name: the last number that an importer saw, and in which epoch.
#[derive(Default)]
pub struct Gaps(HashMap<(String, String), (u64, u64)>);

impl Gaps {
    /// How many events were missed before this one. `epoch` changes whenever the importer's
    /// subscription is interrupted. A gap within one epoch is no loss: those events went to another
    /// bridge of the same bus.
    pub fn missed_before(&mut self, event: &str, sequence: &Sequence, epoch: u64) -> u64 {
        let key = (sequence.process().into(), event.into());
        if self.0.len() == MAX_NAMES && !self.0.contains_key(&key) {
            self.0.clear();
        }
        match self.0.insert(key, (sequence.number, epoch)) {
            Some((last, then)) if then != epoch => {
                sequence.number.saturating_sub(last).saturating_sub(1)
            }
            _ => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_gap_across_an_interruption_counts_and_each_process_and_name_has_its_own() {
        let mut gaps = Gaps::default();
        let seen = [
            ("a", "p_1/5", 0, 0),
            ("a", "p_1/8", 0, 0),
            ("b", "p_1/1", 0, 0),
            ("a", "p_2/12", 1, 3),
            ("a", "q_1/40", 1, 0),
            ("b", "p_2/2", 1, 0),
            ("a", "p_2/1", 2, 0),
        ];
        for (event, text, epoch, missed) in seen {
            let sequence = Sequence::parse(text).unwrap();
            assert_eq!(gaps.missed_before(event, &sequence, epoch), missed, "{event} {text}");
        }
        assert_eq!(["a b/1", "*/1", "/1", "a/", "a"].map(Sequence::parse), [const { None }; 5]);
    }

    #[test]
    fn endless_names_take_bounded_memory() {
        let (mut numbering, mut gaps) = (Numbering::default(), Gaps::default());
        for name in (0..=MAX_NAMES).map(|index| index.to_string()) {
            numbering.advance(&name);
            gaps.missed_before(&name, &Sequence { session: "p".into(), number: 1 }, 0);
        }
        assert_eq!((numbering.0.len(), gaps.0.len()), (1, 1));
    }
}
