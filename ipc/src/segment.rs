//! Sealed shared memory: a [`Segment`] for its one writer, a [`View`] for each reader.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;
pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::sync::atomic::{Ordering, compiler_fence};

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use crate::fork::Fd;
use crate::layout::{CONTENTS, HEADER, LINE, MAGIC, VERSION};

const WORD: usize = size_of::<u64>();
const SEALS: SealFlag = SealFlag::F_SEAL_SHRINK
    .union(SealFlag::F_SEAL_GROW)
    .union(SealFlag::F_SEAL_FUTURE_WRITE)
    .union(SealFlag::F_SEAL_SEAL);
/// How much memory one system call is asked for.
const STEP: usize = 1 << 20;
const HOLES: SegmentError = SegmentError::Unfit("a segment with holes");

/// Why a segment could not be made or opened.
#[derive(Debug, thiserror::Error)]
pub enum SegmentError {
    /// The system refused.
    #[error("cannot map {size} bytes of shared memory: {source}")]
    System {
        /// The size of the segment.
        size: usize,
        /// What the system said.
        source: io::Error,
    },
    /// The peer sent something that is not safe to map.
    #[error("the peer sent {0}")]
    Unfit(&'static str),
    /// The peer's layout is another one.
    #[error("the peer speaks protocol version {0}, and this process speaks version {VERSION}")]
    Version(u32),
}

/// With no arguments, so that a check costs its caller two instructions.
#[cold]
#[inline(never)]
fn out_of_bounds() -> ! {
    panic!("an access to shared memory is out of bounds")
}

/// Copies what fits in a frame's first line without a call to `memcpy`, which would cost more.
///
/// # Safety
/// As [`ptr::copy_nonoverlapping`].
#[inline(always)]
unsafe fn copy(source: *const u8, target: *mut u8, len: usize) {
    // SAFETY: each piece lies within the `len` bytes that the caller vouches for.
    let piece =
        |at, size| unsafe { ptr::copy_nonoverlapping(source.add(at), target.add(at), size) };
    if (16..=48).contains(&len) {
        piece(0, 16);
        piece(16.min(len - 16), 16);
        if len > 32 {
            piece(len - 16, 16);
        }
    } else if (8..16).contains(&len) {
        piece(0, 8);
        piece(len - 8, 8);
    } else {
        piece(0, len);
    }
}

/// A range of a mapping, which it keeps alive. Every access is checked against its bounds.
#[derive(Debug, Clone)]
struct Span {
    start: NonNull<u8>,
    len: usize,
    map: Arc<MmapRaw>,
}

// SAFETY: a span is a pointer into a mapping that it keeps alive and that belongs to no thread.
unsafe impl Send for Span {}
// SAFETY: shared references give only atomic words and copies out of the mapping.
unsafe impl Sync for Span {}

impl Span {
    fn whole(map: MmapRaw) -> Self {
        let start = NonNull::new(map.as_mut_ptr()).expect("mmap never returns null");
        Self { start, len: map.len() - map.len() % WORD, map: Arc::new(map) }
    }

    #[inline(always)]
    fn at(&self, offset: usize, len: usize) -> NonNull<u8> {
        if offset > self.len || len > self.len - offset {
            out_of_bounds();
        }
        // SAFETY: the range was just checked to lie in the mapping.
        unsafe { self.start.add(offset) }
    }

    fn part(&self, range: Range<usize>) -> Self {
        let len = range.len();
        assert!(range.start.is_multiple_of(WORD) && len.is_multiple_of(WORD));
        Self { start: self.at(range.start, len), len, map: self.map.clone() }
    }

    #[inline(always)]
    fn word(&self, offset: usize) -> &AtomicU64 {
        if offset >= self.len || !offset.is_multiple_of(WORD) {
            out_of_bounds();
        }
        // SAFETY: a span starts on a word and is whole words long, so this one is aligned and in
        // bounds. It is mapped for as long as `self` lives, and every bit pattern is a valid atomic.
        unsafe { self.start.add(offset).cast::<AtomicU64>().as_ref() }
    }

    #[inline(always)]
    fn line(&self, offset: usize) -> Line<'_> {
        if offset | (LINE - 1) >= self.len {
            out_of_bounds();
        }
        // SAFETY: as for a word. The line's last byte is in bounds, and it starts on a word.
        Line(unsafe { self.start.add(offset & !(LINE - 1)).cast().as_ref() })
    }

    #[inline(always)]
    fn append_to(&self, offset: usize, len: usize, out: &mut Vec<u8>) {
        let source = self.at(offset, len);
        out.reserve(len);
        // SAFETY: the source is in bounds, and `out` has room, which the copy initialises. No
        // reference to the source is formed, so a writer that changes it meanwhile changes only
        // which bytes arrive.
        unsafe {
            copy(source.as_ptr(), out.as_mut_ptr().add(out.len()), len);
            out.set_len(out.len() + len);
        }
        // The compiler assumes that the source stands still, and could read it again in place of
        // the copy, after the copy has been checked. This forbids that, and emits no instruction.
        compiler_fence(Ordering::SeqCst);
    }
}

/// The first line of a frame, whose bounds have been checked once for all that is done with it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Line<'a>(&'a [AtomicU64; LINE / WORD]);

impl<'a> Line<'a> {
    /// The word with this index. In a view, it allows only relaxed loads.
    #[inline(always)]
    pub fn word(self, index: usize) -> &'a AtomicU64 {
        &self.0[index]
    }

    /// Appends a private copy of a payload of `len` bytes that ends in this line.
    #[inline(always)]
    pub fn append_payload(self, len: usize, out: &mut Vec<u8>) {
        const ROOM: usize = LINE - HEADER;
        out.reserve(ROOM);
        // SAFETY: as in `Span::append_to`. All the room is copied, since that needs no branches.
        unsafe {
            let source = self.0.as_ptr().cast::<u8>().add(HEADER);
            let start = out.len();
            ptr::copy_nonoverlapping(source, out.as_mut_ptr().add(start), ROOM);
            out.set_len(start + len.min(ROOM));
        }
        // As in `Span::append_to`.
        compiler_fence(Ordering::SeqCst);
    }
}

/// A view, and a line of it whose bounds were checked when it was chosen.
#[derive(Debug, Clone)]
pub(crate) struct Place {
    view: View,
    /// The start of a whole line of `view`.
    offset: usize,
}

impl Place {
    pub fn new(view: View) -> Self {
        view.0.line(0);
        Self { view, offset: 0 }
    }

    #[inline(always)]
    pub fn view(&self) -> &View {
        &self.view
    }

    #[inline(always)]
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// Moves to the line in which `offset` lies.
    #[inline(always)]
    pub fn move_to(&mut self, offset: usize) {
        self.view.0.line(offset);
        self.offset = offset & !(LINE - 1);
    }

    #[inline(always)]
    pub fn line(&self) -> Line<'_> {
        // SAFETY: `Span::line` has accepted this offset for this view, and neither has changed since.
        Line(unsafe { self.view.0.start.add(self.offset).cast().as_ref() })
    }
}

/// Shared memory that this process writes and that others can only read.
#[derive(Debug, Clone)]
pub struct Segment(Span);

impl Segment {
    /// Makes a zeroed segment, and the descriptor through which others can open it.
    /// Its pages are allocated now, so that touching them later cannot raise SIGBUS.
    pub fn create(size: usize) -> Result<(Self, Fd), SegmentError> {
        assert!(size >= CONTENTS);
        let (map, fd) = allocate(size).map_err(|source| SegmentError::System { size, source })?;
        let segment = Self(Span::whole(map));
        // Relaxed: readers get the descriptor through a system call, which orders this store.
        segment.word(0).store(u64::from(VERSION) << 32 | u64::from(MAGIC), Ordering::Relaxed);
        Ok((segment, fd))
    }

    /// A handle on `range` alone, with offsets counted from its start.
    pub fn part(&self, range: Range<usize>) -> Self {
        Self(self.0.part(range))
    }

    /// The size in bytes.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.0.len
    }

    /// The word at `offset`.
    #[inline(always)]
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        self.0.word(offset)
    }

    /// The line in which `offset` lies.
    #[inline(always)]
    pub(crate) fn line(&self, offset: usize) -> Line<'_> {
        self.0.line(offset)
    }

    /// Copies `bytes` in. The ring that calls this is the only writer of its range.
    #[inline(always)]
    pub(crate) fn write(&mut self, offset: usize, bytes: &[u8]) {
        let target = self.0.at(offset, bytes.len());
        // SAFETY: the target is in bounds and writable. `bytes` cannot overlap it, because no
        // slice of a ring is ever handed out.
        unsafe { copy(bytes.as_ptr(), target.as_ptr(), bytes.len()) }
    }

    /// As [`write`](Self::write), for slices that follow each other. Returns their length.
    #[inline(always)]
    pub(crate) fn write_all<const N: usize>(&mut self, offset: usize, parts: [&[u8]; N]) -> usize {
        let len = parts.iter().fold(0usize, |sum, part| sum.saturating_add(part.len()));
        let mut target = self.0.at(offset, len).as_ptr();
        for part in parts {
            // SAFETY: as in `write`, since the parts together take the range that was checked.
            unsafe {
                copy(part.as_ptr(), target, part.len());
                target = target.add(part.len());
            }
        }
        len
    }

    #[inline(always)]
    pub(crate) fn append_to(&self, offset: usize, len: usize, out: &mut Vec<u8>) {
        self.0.append_to(offset, len, out);
    }

    pub(crate) fn is_sole_handle(&self) -> bool {
        Arc::strong_count(&self.0.map) == 1
    }

    pub(crate) fn pointer(&self, offset: usize, len: usize) -> NonNull<u8> {
        self.0.at(offset, len)
    }
}

/// From `mmap`, "try again" means that the process locks all its memory, and may lock no more.
fn explain_refusal(cause: io::Error) -> io::Error {
    match cause.raw_os_error() {
        Some(libc::EAGAIN) => io::Error::other("the limit on locked memory (ulimit -l) is too low"),
        _ => cause,
    }
}

fn allocate(size: usize) -> io::Result<(MmapRaw, Fd)> {
    #[cfg(feature = "simulation")]
    crate::simulation::attempt(crate::simulation::Operation::CreateSegment)?;
    // Passing the file size limit would raise SIGXFSZ rather than fail.
    let (limit, _) = getrlimit(Resource::RLIMIT_FSIZE)?;
    if size as u64 > limit {
        let text = format!("the file size limit (ulimit -f) is {limit} bytes");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, text));
    }
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let fd = Fd::new(memfd_create(c"ringbus", flags)?);
    // In steps, because a signal undoes the whole of the call that it interrupts.
    for start in (0..size).step_by(STEP) {
        let len = STEP.min(size - start);
        loop {
            match fallocate(&fd, FallocateFlags::empty(), start as _, len as _) {
                Err(Errno::EINTR) => {}
                result => break result?,
            }
        }
    }
    let map = MmapOptions::new()
        .len(size)
        .populate()
        .map_raw(fd.as_fd().as_raw_fd())
        .map_err(explain_refusal)?;
    fcntl(&fd, FcntlArg::F_ADD_SEALS(SEALS))?;
    Ok((map, fd))
}

/// Pages past a file's end count among its `blocks` too, and so can hide holes. Faulting a hole in
/// raises the count. `SEEK_HOLE` would be quicker, but takes a lock that the peer can hold.
fn find_hidden_holes(fd: BorrowedFd<'_>, map: &MmapRaw, blocks: i64) -> Result<(), SegmentError> {
    let size = map.len();
    for start in (0..size).step_by(STEP) {
        match map.advise_range(Advice::PopulateRead, start, STEP.min(size - start)) {
            // Linux has had it since 5.14.
            Err(source) if source.kind() == io::ErrorKind::InvalidInput => break,
            Err(source) => return Err(SegmentError::System { size, source }),
            Ok(()) if fstat(fd).is_ok_and(|stat| stat.st_blocks <= blocks) => {}
            Ok(()) => return Err(HOLES),
        }
    }
    Ok(())
}

/// A read-only mapping of another process's segment, whose contents may change at any moment.
#[derive(Debug, Clone)]
pub struct View(Span);

impl View {
    /// Maps `fd` if it is a sealed, fully allocated segment whose size is within `sizes`.
    pub fn open(
        fd: BorrowedFd<'_>,
        sizes: std::ops::RangeInclusive<usize>,
    ) -> Result<Self, SegmentError> {
        // Seals come first: only a memfd has them, and other kinds of file can block in fstat.
        let seals = fcntl(fd, FcntlArg::F_GET_SEALS).map(SealFlag::from_bits_truncate);
        if !seals.is_ok_and(|seals| seals.contains(SEALS)) {
            return Err(SegmentError::Unfit("a descriptor that is not a sealed segment"));
        }
        let on_tmpfs = fstatfs(fd).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC);
        let Some(stat) = fstat(fd).ok().filter(|_| on_tmpfs) else {
            return Err(SegmentError::Unfit("a segment that is not ordinary memory"));
        };
        let size = usize::try_from(stat.st_size).unwrap_or(usize::MAX);
        if size < CONTENTS || !sizes.contains(&size) {
            return Err(SegmentError::Unfit("a segment of a size that it was not granted"));
        }
        // Reading a hole would allocate memory on our account, or raise SIGBUS if there is none.
        if (stat.st_blocks as u64).saturating_mul(512) < size as u64 {
            return Err(HOLES);
        }
        #[cfg(feature = "simulation")]
        crate::simulation::attempt(crate::simulation::Operation::OpenView)
            .map_err(|source| SegmentError::System { size, source })?;
        let map = MmapOptions::new().len(size).map_raw_read_only(fd.as_raw_fd());
        let map = map.map_err(|source| match source.kind() {
            io::ErrorKind::PermissionDenied => SegmentError::Unfit("a segment that cannot be read"),
            _ => SegmentError::System { size, source: explain_refusal(source) },
        })?;
        // Root and this user could harm the process anyway, and are spared the time that it takes.
        // SAFETY: the call takes no pointers, and cannot fail.
        if ![0, unsafe { libc::geteuid() }].contains(&stat.st_uid) {
            find_hidden_holes(fd, &map, stat.st_blocks)?;
        }
        let view = Self(Span::whole(map));
        let first = view.load(0);
        match (first as u32, (first >> 32) as u32) {
            (MAGIC, VERSION) => Ok(view),
            (MAGIC, version) => Err(SegmentError::Version(version)),
            _ => Err(SegmentError::Unfit("a segment that ringbus did not make")),
        }
    }

    /// A handle on `range` alone, with offsets counted from its start.
    pub fn part(&self, range: Range<usize>) -> Self {
        Self(self.0.part(range))
    }

    /// The size in bytes.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.0.len
    }

    /// The word at `offset`, with no ordering: the only atomic access that Rust allows on
    /// read-only memory. Callers that need more follow it with a fence.
    #[inline(always)]
    pub fn load(&self, offset: usize) -> u64 {
        self.0.word(offset).load(Ordering::Relaxed)
    }

    /// The word at `offset`, and everything that its writer did before a release store of it.
    #[inline(always)]
    pub fn acquire(&self, offset: usize) -> u64 {
        let value = self.load(offset);
        // Acquire: each caller names the store that this pairs with.
        fence(Ordering::Acquire);
        value
    }

    /// Appends a private copy of `len` bytes at `offset` to `out`.
    #[inline(always)]
    pub fn append_to(&self, offset: usize, len: usize, out: &mut Vec<u8>) {
        self.0.append_to(offset, len, out);
    }

    /// The bytes in place, for a range that its writer has promised to leave alone.
    #[inline]
    pub fn in_place(&self, range: Range<usize>) -> &[u8] {
        let start = self.0.at(range.start, range.len());
        // SAFETY: in bounds, and sealed against shrinking, so readable for as long as `self`
        // lives. A writer that breaks its promise changes the values read, never the length or
        // the address. That is the stated price of zero copy, and ringbus itself never bases a
        // decision on these bytes.
        unsafe { std::slice::from_raw_parts(start.as_ptr(), range.len()) }
    }
}
