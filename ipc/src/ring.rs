//! A lane: frames from one writer to one reader, through a ring that can be swapped for a larger
//! or smaller one while frames are in flight. Positions count bytes and never wrap.
//!
//! The reader trusts nothing: it loads each header once, checks it, and copies the payload out.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering;

use crate::Corrupt;
use crate::cache::{self, EVICT_AHEAD};
use crate::layout::{
    FLAGS_MASK, HEADER, JUMP, LINE, MAX_PAYLOAD, RECALLED, WRAP, frame_size, has_stamp, stamp,
};
use crate::segment::{AtomicU64, Line, Place, Segment, View, fence};

/// The fields of a frame's header that the layer above fills in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Head {
    /// What the frame is. The two highest values belong to the ring.
    pub kind: u8,
    /// Six bits that describe the payload.
    pub flags: u8,
    /// Whom the frame concerns.
    pub id: u32,
    /// A number whose meaning depends on the kind.
    pub arg: u32,
}

impl Head {
    #[inline]
    fn unpack(commit: u64, second: u64) -> (Self, usize) {
        let head = Self {
            kind: commit as u8,
            flags: (commit >> 8) as u8 & FLAGS_MASK,
            id: second as u32,
            arg: (second >> 32) as u32,
        };
        (head, usize::from((commit >> 16) as u16))
    }
}

/// The payload of a frame, or the entry of a log, that is being written.
#[derive(Debug)]
pub struct Fill<'a> {
    ring: &'a mut Segment,
    at: usize,
    end: usize,
}

impl<'a> Fill<'a> {
    #[inline(always)]
    pub(crate) fn new(ring: &'a mut Segment, at: usize, len: usize) -> Self {
        Self { ring, at, end: at + len }
    }

    /// Appends `bytes`.
    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) {
        assert!(bytes.len() <= self.end - self.at);
        self.ring.write(self.at, bytes);
        self.at += bytes.len();
    }

    /// Appends each of `parts`, with one check of the bounds for all.
    #[inline(always)]
    pub fn put_all<const N: usize>(&mut self, parts: [&[u8]; N]) {
        let len = self.ring.write_all(self.at, parts);
        assert!(len <= self.end - self.at);
        self.at += len;
    }
}

/// The writing end of a lane.
#[derive(Debug)]
pub struct Writer {
    ring: Segment,
    /// The position of the first byte of `ring`.
    base: u64,
    offset: usize,
    position: u64,
    /// Everything before this position may be overwritten.
    reclaimed: u64,
    /// No frame may end after this position.
    limit: u64,
    /// Before this position, a line may start with payload from the lap before.
    stale_until: u64,
    prepared: u64,
    /// Earlier rings that still hold unread frames, each with its base.
    earlier: VecDeque<(u64, Segment)>,
}

impl Writer {
    /// Starts a lane in `ring`, which must be zeroed.
    pub fn new(ring: Segment) -> Self {
        assert!(is_ring_size(ring.size()));
        let (base, offset, position, reclaimed, limit, stale_until, prepared, earlier) =
            Default::default();
        let mut writer =
            Self { ring, base, offset, position, reclaimed, limit, stale_until, prepared, earlier };
        writer.set_limit();
        writer
    }

    #[inline(always)]
    fn set_limit(&mut self) {
        // One line always stays free, for the jump to another ring.
        self.limit = self.reclaimed.max(self.base) + (self.capacity() - LINE) as u64;
    }

    /// The position after the last frame.
    #[inline]
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The position up to which the reader is known to have finished.
    #[inline]
    pub fn reclaimed(&self) -> u64 {
        self.reclaimed
    }

    /// The size of the current ring.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.ring.size()
    }

    /// Whether a frame with `payload` bytes can be pushed now. One that takes more than half of
    /// the ring may not fit even when all is reclaimed: only a [switch](Self::switch) helps then.
    #[inline(always)]
    pub fn fits(&self, payload: usize) -> bool {
        if payload <= LINE - HEADER {
            return self.position + LINE as u64 <= self.limit;
        }
        let size = frame_size(payload);
        let to_end = self.capacity() - self.offset;
        let needed = if size <= to_end { size } else { to_end + size };
        self.position + needed as u64 <= self.limit
    }

    /// Writes and commits a frame whose payload `fill` provides, and returns its position.
    ///
    /// # Panics
    /// If it does not [fit](Self::fits).
    #[inline(always)]
    pub fn push(&mut self, head: Head, payload: usize, fill: impl FnOnce(&mut Fill<'_>)) -> u64 {
        assert!(payload <= MAX_PAYLOAD && head.kind < WRAP && self.fits(payload));
        let size = frame_size(payload);
        let (mut offset, mut position, mut wrap) = (self.offset, self.position, None);
        if size > LINE {
            if size > self.capacity() - offset {
                wrap = Some((offset, position));
                position += (self.capacity() - offset) as u64;
                offset = 0;
            }
            self.stale_until = position + (size + self.capacity()) as u64;
        }
        // Before the lane moves, so that a panic in `fill` leaves no gap for the reader to stop at.
        fill(&mut Fill::new(&mut self.ring, offset + HEADER, payload));
        self.position = position + size as u64;
        self.offset = if offset + size == self.capacity() { 0 } else { offset + size };

        self.seal(offset, position, head, payload);
        if let Some((offset, position)) = wrap {
            commit(self.ring.line(offset), position, WRAP.into());
        }
        position
    }

    /// Commits a frame whose payload is in place, and past which the lane has moved.
    #[inline(always)]
    fn seal(&self, offset: usize, position: u64, head: Head, payload: usize) {
        // The reader looks at the next line as soon as it has this frame. If a payload from an
        // earlier lap left something there that would pass for a frame, wipe it first.
        if self.position < self.stale_until {
            // Relaxed: we wrote that word, and the commit below publishes the wipe.
            let next = self.ring.line(self.offset).word(0);
            if has_stamp(next.load(Ordering::Relaxed), stamp(self.position)) {
                next.store(0, Ordering::Relaxed);
            }
        }
        // Relaxed: published by the commit.
        let second = u64::from(head.arg) << 32 | u64::from(head.id);
        let (line, flags) = (self.ring.line(offset), u64::from(head.flags & FLAGS_MASK));
        line.word(1).store(second, Ordering::Relaxed);
        commit(line, position, (payload as u64) << 16 | flags << 8 | u64::from(head.kind));
    }

    /// Whether the next `bytes` have been [prepared](Self::prepare).
    #[inline(always)]
    pub fn is_prepared(&self, bytes: usize) -> bool {
        self.position + bytes as u64 <= self.prepared
    }

    /// Takes the free cache lines of the next `bytes` back from the reader, by storing to them.
    ///
    /// Stores complete in order, so frames that each had to take their own line back would do so
    /// one after another. These stores come together, and their misses overlap. A prefetch cannot do
    /// that on AMD's processors, which ignore it for a line that they hold already.
    ///
    /// A writer that does not fence can also have as many free lines evicted further ahead.
    pub fn prepare(&mut self, bytes: usize, evicts: bool) {
        // Not the next line, which the reader is watching.
        let from = self.prepared.max(self.position + LINE as u64);
        self.prepared = self.position + bytes.next_multiple_of(LINE) as u64;
        if evicts {
            cache::evict(
                self.free_lines(from + EVICT_AHEAD as u64..self.prepared + EVICT_AHEAD as u64),
            );
        }
        // Relaxed: this is no frame, and neither was what it replaces.
        self.free_lines(from..self.prepared).for_each(|word| word.store(0, Ordering::Relaxed));
    }

    /// The first word of each line at these positions that the reader has finished with.
    #[inline(always)]
    fn free_lines(&self, positions: Range<u64>) -> impl Iterator<Item = &AtomicU64> {
        let count = positions.end.min(self.limit).saturating_sub(positions.start) as usize / LINE;
        let first = self.offset + (positions.start - self.position) as usize;
        (0..count).map(move |index| {
            let offset = first + index * LINE;
            self.ring.line(offset.checked_sub(self.capacity()).unwrap_or(offset)).word(0)
        })
    }

    /// Carries on in `ring`, which must be zeroed and already on its way to the reader.
    pub fn switch(&mut self, ring: Segment) {
        assert!(is_ring_size(ring.size()));
        commit(self.ring.line(self.offset), self.position, JUMP.into());
        self.position += LINE as u64;
        self.earlier.push_back((self.base, std::mem::replace(&mut self.ring, ring)));
        self.base = self.position;
        self.offset = 0;
        self.set_limit();
    }

    /// Takes the reader's word that it has finished with everything before `cursor`.
    #[inline(always)]
    pub fn reclaim(&mut self, cursor: u64) -> Result<(), Corrupt> {
        if cursor < self.reclaimed || cursor > self.position {
            return Err(Corrupt("its read cursor is out of range"));
        }
        self.reclaimed = cursor;
        self.set_limit();
        if !self.earlier.is_empty() {
            self.drop_finished(cursor);
        }
        Ok(())
    }

    #[cold]
    fn drop_finished(&mut self, cursor: u64) {
        // A ring is finished once the reader stands at its jump: it needs nothing more of ours.
        while !self.earlier.is_empty()
            && self.earlier.get(1).map_or(self.base, |next| next.0) - LINE as u64 <= cursor
        {
            self.earlier.pop_front();
        }
    }

    fn locate(&self, position: u64) -> (&Segment, usize) {
        assert!((self.reclaimed..self.position).contains(&position));
        let rings = self.earlier.iter().map(|(base, ring)| (*base, ring));
        let (base, ring) = rings
            .chain([(self.base, &self.ring)])
            .rfind(|&(base, _)| base <= position)
            .expect("rings are kept until they are reclaimed");
        (ring, ((position - base) % ring.size() as u64) as usize)
    }

    /// Reads back the unreclaimed frame that `push` put at `position`.
    ///
    /// # Panics
    /// If it lies before [`reclaimed`](Self::reclaimed), which is the reader's to choose.
    pub fn read_back(&self, position: u64, payload: &mut Vec<u8>) -> Head {
        let (ring, offset) = self.locate(position);
        // Relaxed: only this writer stores these words.
        let [commit, second] = [0, 8].map(|at| ring.word(offset + at).load(Ordering::Relaxed));
        let (head, len) = Head::unpack(commit, second);
        ring.append_to(offset + HEADER, len, payload);
        head
    }

    /// Marks the frame at `position` ahead of its [recall](crate::claim::recall).
    pub fn mark_recalled(&self, position: u64) {
        let (ring, offset) = self.locate(position);
        let word = ring.word(offset);
        // Release: pair "commit", since this may be the first value that the reader sees.
        word.store(word.load(Ordering::Relaxed) | RECALLED, Ordering::Release);
    }
}

#[inline(always)]
fn commit(line: Line<'_>, position: u64, fields: u64) {
    // Release: pair "commit", with `Reader::head`.
    line.word(0).store(stamp(position) | fields, Ordering::Release);
}

fn is_ring_size(size: usize) -> bool {
    size >= 2 * LINE && size.is_multiple_of(LINE)
}

/// A frame at the front of a lane: a checked, private copy of its header.
#[derive(Debug, Clone, Copy)]
pub struct Frame {
    /// What the writer said of it.
    pub head: Head,
    /// The length of its payload.
    pub len: usize,
}

impl Frame {
    /// A copy for a function that is not inlined. The compiler would pass a plain copy by the address
    /// of the original, which then lies in memory, is written in bytes, and stalls a read of whole words.
    #[inline(always)]
    pub fn by_fields(&self) -> Self {
        let Self { head: Head { kind, flags, id, arg }, len } = *self;
        Self { head: Head { kind, flags, id, arg }, len: std::hint::black_box(len) }
    }
}

/// What is at the front of a lane.
#[derive(Debug, Clone, Copy)]
pub enum Front {
    /// Nothing yet.
    Empty,
    /// A frame.
    Frame(Frame),
    /// The writer has moved to another ring: call [`Reader::switch`] with it.
    Moved,
}

/// The reading end of a lane.
#[derive(Debug, Clone)]
pub struct Reader {
    front: Place,
    position: u64,
    /// The stamp for that position.
    stamp: u64,
}

impl Reader {
    /// Starts reading the lane whose first ring is `ring`.
    pub fn new(ring: View) -> Self {
        assert!(is_ring_size(ring.size()));
        Self { front: Place::new(ring), position: 0, stamp: stamp(0) }
    }

    #[inline(always)]
    fn move_to(&mut self, offset: usize, position: u64) {
        self.front.move_to(offset);
        (self.position, self.stamp) = (position, stamp(position));
    }

    /// The position of the front of the lane.
    #[inline]
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Whether [`peek`](Self::peek) would find nothing.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        // Relaxed: nothing is read on the strength of this.
        !has_stamp(self.front.line().word(0).load(Ordering::Relaxed), self.stamp)
    }

    /// Looks up to `looks` times, until the lane is not empty or `interrupted` says so. Returns
    /// whether either happened.
    #[inline(always)]
    pub fn spin(&self, looks: u32, interrupted: impl Fn() -> bool) -> bool {
        let (word, stamp) = (self.front.line().word(0), self.stamp);
        // Relaxed: nothing is read on the strength of this.
        (0..looks).any(|_| has_stamp(word.load(Ordering::Relaxed), stamp) || interrupted())
    }

    /// The header at the front, if one has been committed.
    #[inline(always)]
    fn head(&self) -> Option<Frame> {
        let line = self.front.line();
        // Relaxed, and then a fence, because read-only memory allows no other load.
        let commit = line.word(0).load(Ordering::Relaxed);
        // Acquire: pair "commit", with `commit`.
        fence(Ordering::Acquire);
        if !has_stamp(commit, self.stamp) {
            return None;
        }
        let (head, len) = Head::unpack(commit, line.word(1).load(Ordering::Relaxed));
        Some(Frame { head, len })
    }

    #[inline(always)]
    fn holds(&self, frame: &Frame) -> bool {
        frame.len <= LINE - HEADER
            || frame_size(frame.len) <= self.front.view().size() - self.front.offset()
    }

    /// As [`peek`](Self::peek), if that would find a frame right here. Otherwise it gives nothing,
    /// although the lane may not be empty.
    #[inline(always)]
    pub fn ready(&self) -> Option<Frame> {
        let frame = self.head()?;
        (frame.head.kind < WRAP && self.holds(&frame)).then_some(frame)
    }

    /// Looks at the front of the lane, and leaves it there.
    pub fn peek(&mut self) -> Result<Front, Corrupt> {
        loop {
            let Some(frame) = self.head() else { return Ok(Front::Empty) };
            match frame.head.kind {
                JUMP => return Ok(Front::Moved),
                // This check also ends the loop after one more turn.
                WRAP if self.front.offset() == 0 => {
                    return Err(Corrupt("a ring wraps at its start"));
                }
                WRAP => self.move_to(
                    0,
                    self.position + (self.front.view().size() - self.front.offset()) as u64,
                ),
                _ if self.holds(&frame) => return Ok(Front::Frame(frame)),
                _ => return Err(Corrupt("a frame runs past the end of its ring")),
            }
        }
    }

    /// Appends the payload of `frame`, which must be the front one, to `out`.
    #[inline(always)]
    pub fn copy(&self, frame: &Frame, out: &mut Vec<u8>) {
        if frame.len <= LINE - HEADER {
            self.front.line().append_payload(frame.len, out);
        } else {
            self.front.view().append_to(self.front.offset() + HEADER, frame.len, out);
        }
    }

    /// Moves past `frame`, which must be the front one.
    #[inline(always)]
    pub fn advance(&mut self, frame: &Frame) {
        let size = frame_size(frame.len);
        let offset = if self.front.offset() + size == self.front.view().size() {
            0
        } else {
            self.front.offset() + size
        };
        self.move_to(offset, self.position + size as u64);
    }

    /// Follows the writer into `ring`, after [`Front::Moved`].
    pub fn switch(&mut self, ring: View) -> Result<(), Corrupt> {
        if !is_ring_size(ring.size()) {
            return Err(Corrupt("a ring is not a whole number of cache lines"));
        }
        self.front = Place::new(ring);
        self.move_to(0, self.position + LINE as u64);
        Ok(())
    }

    /// Tells the writer, through the word at `offset` of our own segment, how far we have read.
    #[inline(always)]
    pub fn publish(&self, own: &Segment, offset: usize) {
        // Release: pair "cursor", with `cursor`. Our copies end before the writer overwrites.
        own.word(offset).store(self.position, Ordering::Release);
    }

    #[inline]
    pub(crate) fn front_is_recalled(&self) -> bool {
        // Relaxed: ordered by the fence in `claim`.
        self.front.line().word(0).load(Ordering::Relaxed) & RECALLED != 0
    }
}

/// What the reader has [published](Reader::publish) at `offset` of its segment.
#[inline]
pub fn cursor(peer: &View, offset: usize) -> u64 {
    // Acquire: pair "cursor", with `Reader::publish`.
    peer.acquire(offset)
}
