//! Hands out the records in which an endpoint counts what it does.
//!
//! Counts are relaxed: they are statistics, and order nothing.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, Mutex};

use ringbus_ipc::fork::{Fd, Generation};
use ringbus_ipc::layout::CONTENTS;
use ringbus_ipc::segment::Segment;

use crate::error::{Error, Result};
use crate::identity::ClientId;
use crate::protocol::sheet::{IN_USE, Kind, MAX_SHEET, MAX_SHEETS, Place, link};
use crate::protocol::uplink::Uplink;
use crate::protocol::{PAGE, ToSupervisor};
use crate::sync::lock;

#[derive(Debug, Default)]
struct Stock {
    sheets: Vec<(Segment, Arc<Fd>)>,
    /// How much of the last sheet has been cut into records.
    used: usize,
    free: Vec<(Kind, Place)>,
}

#[derive(Debug)]
pub(crate) struct Sheets {
    stock: Mutex<Stock>,
    uplink: Arc<Uplink>,
    generation: Generation,
}

impl Sheets {
    pub fn new(uplink: Arc<Uplink>) -> Arc<Self> {
        Arc::new(Self { stock: Mutex::default(), uplink, generation: Generation::current() })
    }

    /// Hands every sheet to a new supervisor.
    pub fn publish(&self) {
        for (_, fd) in &lock(&self.stock).sheets {
            self.uplink.send(&ToSupervisor::Sheet, Some(fd.clone()));
        }
    }

    /// A record that is zero but for `fields`.
    pub fn record(self: &Arc<Self>, kind: Kind, fields: &[(usize, u64)]) -> Result<Record> {
        let (place, words) = self.cut(kind)?;
        let record = Record { words, kind, place, sheets: self.clone() };
        (1..kind.size() / 8).for_each(|word| record.set(word, 0));
        fields.iter().for_each(|&(word, value)| record.set(word, value));
        // Release: pair "record", with the supervisor's walk over a sheet, which must not see the
        // fields of the record that was here before.
        record.words.word(0).store(kind as u64 | IN_USE, Release);
        Ok(record)
    }

    /// A record about the link to `peer`.
    pub fn link_record(self: &Arc<Self>, kind: Kind, peer: ClientId) -> Result<Record> {
        self.record(kind, &[(link::PEER_UID, peer.uid.into()), (link::PEER_SERIAL, peer.serial)])
    }

    fn cut(&self, kind: Kind) -> Result<(Place, Segment)> {
        let stock = &mut *lock(&self.stock);
        let place = match stock.free.iter().rposition(|(free, _)| *free == kind) {
            Some(index) => stock.free.swap_remove(index).1,
            None => self.fresh_place(stock, kind)?,
        };
        let (sheet, start) = (&stock.sheets[usize::from(place.sheet)].0, place.offset as usize);
        Ok((place, sheet.part(start..start + kind.size())))
    }

    fn fresh_place(&self, stock: &mut Stock, kind: Kind) -> Result<Place> {
        let size = stock.sheets.last().map_or(0, |(sheet, _)| sheet.size());
        if stock.used + kind.size() > size {
            if stock.sheets.len() == MAX_SHEETS {
                return Err(Error::system("keep more counters", "the endpoint has too many"));
            }
            let (sheet, fd) = Segment::create((4 * size).clamp(PAGE, MAX_SHEET))?;
            let fd = Arc::new(fd);
            self.uplink.send(&ToSupervisor::Sheet, Some(fd.clone()));
            stock.sheets.push((sheet, fd));
            stock.used = CONTENTS;
        }
        let place = Place { sheet: (stock.sheets.len() - 1) as u8, offset: stock.used as u32 };
        stock.used += kind.size();
        Ok(place)
    }
}

/// Some counters that the supervisor can read, for as long as this lives.
#[derive(Debug)]
pub(crate) struct Record {
    words: Segment,
    kind: Kind,
    pub place: Place,
    sheets: Arc<Sheets>,
}

impl Record {
    #[inline(always)]
    pub fn set(&self, word: usize, value: u64) {
        self.words.word(8 * word).store(value, Relaxed);
    }

    /// Adds to a word that only one thread changes.
    #[inline(always)]
    pub fn add(&self, word: usize, amount: u64) {
        let word = self.words.word(8 * word);
        word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    /// Adds to a word that several threads change.
    pub fn add_from_any_thread(&self, word: usize, amount: u64) {
        self.words.word(8 * word).fetch_add(amount, Relaxed);
    }

    pub fn count_from_any_thread(&self, word: usize) {
        self.add_from_any_thread(word, 1);
    }

    pub fn has_forked(&self) -> bool {
        self.sheets.generation.has_forked()
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if !self.has_forked() {
            self.set(0, self.kind as u64);
            lock(&self.sheets.stock).free.push((self.kind, self.place));
        }
    }
}
