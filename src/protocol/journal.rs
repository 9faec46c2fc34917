//! The ring in which an instance notes the calls of a traced service. Its writer never waits: it
//! overwrites the oldest entry, and each reader works out what it has missed.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::fence;

use ringbus_ipc::layout::CONTENTS;
use ringbus_ipc::segment::{Segment, View};

/// How many entries have been written in all.
const WRITTEN: usize = CONTENTS;
/// Not zero once no more will be.
const CLOSED: usize = WRITTEN + 8;
const FIRST: usize = WRITTEN + 64;
const SLOTS: u64 = ((SIZE - FIRST) / size_of::<Entry>()) as u64;
pub(crate) const SIZE: usize = 1 << 20;

pub(crate) type Entry = [u64; 8];

fn offset(index: u64, word: usize) -> usize {
    FIRST + (index % SLOTS) as usize * size_of::<Entry>() + 8 * word
}

#[derive(Debug)]
pub(crate) struct Writer {
    segment: Segment,
    written: u64,
}

impl Writer {
    pub fn new(segment: Segment) -> Self {
        Self { segment, written: 0 }
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn push(&mut self, entry: Entry) {
        // Release, "overwrite": whoever sees a word of this entry sees the count before it.
        fence(Release);
        for (word, value) in entry.into_iter().enumerate() {
            self.segment.word(offset(self.written, word)).store(value, Relaxed);
        }
        self.written += 1;
        // Release, "publish".
        self.segment.word(WRITTEN).store(self.written, Release);
    }

    pub fn close(&mut self) {
        // Release, "close".
        self.segment.word(CLOSED).store(1, Release);
    }
}

#[derive(Debug)]
pub(crate) struct Reader {
    view: View,
    next: u64,
}

impl Reader {
    /// Reads from entry `next` on.
    pub fn new(view: View, next: u64) -> Self {
        Self { view, next }
    }

    /// Whether the next [`take`](Self::take) gives the last entries.
    pub fn is_closed(&self) -> bool {
        // Acquire, "close".
        self.view.acquire(CLOSED) != 0
    }

    /// How many new entries were overwritten unread, and the ones that came after those.
    pub fn take(&mut self) -> (u64, Vec<Entry>) {
        // Acquire, "publish". A count that goes backwards gives nothing.
        let end = self.view.acquire(WRITTEN).max(self.next);
        let start = self.next.max(end.saturating_sub(SLOTS));
        let copy = |index| std::array::from_fn(|word| self.view.load(offset(index, word)));
        let mut entries: Vec<Entry> = (start..end).map(copy).collect();
        // Acquire, "overwrite".
        fence(Acquire);
        // The writer may be in the middle of one more entry than it has counted.
        let whole = self.view.load(WRITTEN).saturating_sub(SLOTS - 1).clamp(start, end);
        entries.drain(..(whole - start) as usize);
        (whole - std::mem::replace(&mut self.next, end), entries)
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    fn pair() -> (Writer, Reader) {
        let (segment, fd) = Segment::create(SIZE).unwrap();
        (Writer::new(segment), Reader::new(View::open(fd.as_fd(), SIZE..=SIZE).unwrap(), 0))
    }

    #[test]
    fn a_reader_that_races_the_writer_gets_each_entry_whole_or_counted() {
        const ALL: u64 = 20 * SLOTS;
        let (mut writer, mut reader) = pair();
        (0..2 * SLOTS).for_each(|index| writer.push([index; 8]));
        let writing = std::thread::spawn(move || {
            (2 * SLOTS..ALL).for_each(|index| writer.push([index; 8]));
            writer.close();
        });
        let (mut next, mut closed) = (0, false);
        while !closed {
            closed = reader.is_closed();
            let (missed, entries) = reader.take();
            next += missed;
            assert!(next > SLOTS);
            for entry in entries {
                assert_eq!(entry, [next; 8]);
                next += 1;
            }
        }
        assert_eq!(next, ALL);
        writing.join().unwrap();
    }

    #[test]
    fn a_count_that_makes_no_sense_costs_one_lap_at_most() {
        let (writer, mut reader) = pair();
        for count in [u64::MAX, 0, 7] {
            writer.segment.word(WRITTEN).store(count, Relaxed);
            assert!(reader.take().1.len() < SLOTS as usize);
        }
    }
}
