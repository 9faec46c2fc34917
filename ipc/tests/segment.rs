//! The seals hold against everything that a reader can try, and a view refuses unfit descriptors.

#![cfg(not(loom))]

use std::ffi::c_void;
use std::fs::{File, OpenOptions};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, mprotect};
use nix::sys::uio::pwrite;
use nix::unistd::ftruncate;
use ringbus_ipc::layout::{CONTENTS, MAGIC, VERSION};
use ringbus_ipc::segment::{Segment, SegmentError, View};

const SIZE: usize = 1 << 17;
const SEALS: [SealFlag; 4] = [
    SealFlag::F_SEAL_SHRINK,
    SealFlag::F_SEAL_GROW,
    SealFlag::F_SEAL_FUTURE_WRITE,
    SealFlag::F_SEAL_SEAL,
];

fn open(fd: impl AsFd) -> Result<View, SegmentError> {
    View::open(fd.as_fd(), 0..=SIZE)
}

#[track_caller]
fn assert_unfit(result: Result<View, SegmentError>, cause: &str) {
    assert!(matches!(result, Err(SegmentError::Unfit(text)) if text.contains(cause)), "{result:?}");
}

fn reopen_for_writing(fd: impl AsFd) -> File {
    let path = format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd());
    OpenOptions::new().write(true).open(path).unwrap()
}

/// A segment made by other means, with each property open to change.
struct Forgery {
    first: u64,
    size: usize,
    seals: SealFlag,
}

impl Forgery {
    fn sound() -> Self {
        let first = u64::from(VERSION) << 32 | u64::from(MAGIC);
        Self { first, size: SIZE, seals: SEALS.into_iter().collect() }
    }

    fn open(self) -> Result<View, SegmentError> {
        let file = File::from(memfd_create(c"forgery", MFdFlags::MFD_ALLOW_SEALING).unwrap());
        file.write_all_at(&vec![0; SIZE], 0).unwrap();
        file.write_all_at(&self.first.to_ne_bytes(), 0).unwrap();
        file.set_len(self.size as u64).unwrap();
        fcntl(&file, FcntlArg::F_ADD_SEALS(self.seals)).unwrap();
        View::open(file.as_fd(), 0..=usize::MAX)
    }
}

#[test]
fn a_view_follows_its_segment_and_outlives_it() {
    let (segment, fd) = Segment::create(SIZE).unwrap();
    let view = open(&fd).unwrap();
    drop(fd);
    assert!(view.in_place(8..SIZE).iter().all(|&byte| byte == 0));
    segment.part(CONTENTS..SIZE).word(8).store(u64::from_ne_bytes(*b"contents"), Relaxed);
    drop(segment);
    let mut copy = b"the ".to_vec();
    view.part(CONTENTS + 8..SIZE).append_to(0, 8, &mut copy);
    assert_eq!(copy, b"the contents");
}

#[test]
fn a_segment_of_any_size_can_be_opened() {
    for size in [CONTENTS, 4097, (1 << 20) + 1, 3 << 20] {
        let (_segment, fd) = Segment::create(size).unwrap();
        let view = View::open(fd.as_fd(), size..=size).unwrap();
        // Only whole words can be reached.
        let size = size - size % 8;
        assert_eq!((view.size(), view.in_place(size - 1..size)), (size, &[0][..]));
    }
}

#[test]
fn no_access_leaves_its_part() {
    let (_segment, fd) = Segment::create(SIZE).unwrap();
    let part = open(&fd).unwrap().part(CONTENTS..CONTENTS + 64);
    let accesses: [fn(&View); 6] = [
        |part| _ = part.load(64),
        |part| _ = part.load(4),
        |part| _ = part.load(usize::MAX - 7),
        |part| _ = part.in_place(1..65),
        |part| _ = part.part(65..65),
        |part| part.append_to(8, usize::MAX, &mut Vec::new()),
    ];
    for (index, access) in accesses.into_iter().enumerate() {
        assert!(std::panic::catch_unwind(|| access(&part)).is_err(), "access {index}");
    }
}

#[test]
fn a_reader_cannot_change_a_segment_through_its_descriptor() {
    let (_segment, fd) = Segment::create(SIZE).unwrap();
    let (keep, size) = (FallocateFlags::FALLOC_FL_KEEP_SIZE, SIZE as i64);
    for fd in [fd.as_fd(), reopen_for_writing(&fd).as_fd()] {
        assert_eq!(pwrite(fd, b"x", 0), Err(Errno::EPERM));
        assert_eq!(ftruncate(fd, size - 1), Err(Errno::EPERM));
        assert_eq!(ftruncate(fd, size + 1), Err(Errno::EPERM));
        assert_eq!(fallocate(fd, keep, size, size), Err(Errno::EPERM));
        let punch = keep | FallocateFlags::FALLOC_FL_PUNCH_HOLE;
        assert_eq!(fallocate(fd, punch, 0, size), Err(Errno::EPERM));
        assert_eq!(fcntl(fd, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_WRITE)), Err(Errno::EPERM));
    }
}

#[test]
fn a_reader_cannot_change_a_segment_through_a_mapping() {
    let (_segment, fd) = Segment::create(SIZE).unwrap();
    let view = open(&fd).unwrap();
    let start = NonNull::from(view.in_place(0..SIZE)).cast::<c_void>();
    let (len, writable) = (NonZeroUsize::new(SIZE).unwrap(), ProtFlags::PROT_WRITE);
    // SAFETY: none of these unmaps anything, and the view is not read while they run.
    unsafe {
        assert_eq!(mmap(None, len, writable, MapFlags::MAP_SHARED, &fd, 0), Err(Errno::EPERM));
        assert_eq!(mprotect(start, SIZE, writable), Err(Errno::EACCES));
        assert!(madvise(start, SIZE, MmapAdvise::MADV_REMOVE).is_err());
    }
    assert_eq!(view.load(0) as u32, MAGIC);
}

#[test]
fn a_writer_cannot_take_pages_back_from_its_readers() {
    let (segment, _fd) = Segment::create(SIZE).unwrap();
    let start = NonNull::from(segment.word(0)).cast::<c_void>();
    // SAFETY: at worst this zeroes memory that holds only atomics.
    assert_eq!(unsafe { madvise(start, SIZE, MmapAdvise::MADV_REMOVE) }, Err(Errno::EPERM));
}

#[test]
fn other_kinds_of_descriptor_are_refused() {
    assert_unfit(open(tempfile::tempfile().unwrap()), "not a sealed segment");
    assert_unfit(open(File::open("/dev/zero").unwrap()), "not a sealed segment");
    assert_unfit(open(std::io::pipe().unwrap().0), "not a sealed segment");
}

#[test]
fn a_segment_that_lacks_any_one_seal_is_refused() {
    let all = Forgery::sound().seals;
    Forgery::sound().open().unwrap();
    for seal in SEALS {
        assert_unfit(Forgery { seals: all - seal, ..Forgery::sound() }.open(), "not a sealed");
    }
}

#[test]
fn huge_pages_are_refused() {
    let flags = MFdFlags::MFD_ALLOW_SEALING | MFdFlags::MFD_HUGETLB;
    let Ok(fd) = memfd_create(c"huge", flags) else {
        return eprintln!("skipped: this kernel has no hugetlbfs");
    };
    fcntl(&fd, FcntlArg::F_ADD_SEALS(Forgery::sound().seals)).unwrap();
    assert_unfit(open(fd), "not ordinary memory");
}

#[test]
fn a_size_that_was_not_granted_is_refused() {
    let (_segment, fd) = Segment::create(SIZE).unwrap();
    assert_unfit(View::open(fd.as_fd(), 0..=SIZE - 1), "size");
    assert_unfit(View::open(fd.as_fd(), SIZE + 1..=usize::MAX), "size");
    for size in [0, CONTENTS - 1] {
        assert_unfit(Forgery { size, ..Forgery::sound() }.open(), "size");
    }
}

#[test]
fn a_segment_with_holes_is_refused() {
    assert_unfit(Forgery { size: 1 << 30, ..Forgery::sound() }.open(), "holes");
}

#[test]
fn a_write_only_descriptor_is_blamed_on_the_peer() {
    let (_segment, fd) = Segment::create(SIZE).unwrap();
    assert_unfit(open(reopen_for_writing(&fd)), "cannot be read");
}

#[test]
fn another_programs_segment_is_refused() {
    assert_unfit(Forgery { first: 0, ..Forgery::sound() }.open(), "did not make");
}

#[test]
fn another_version_is_refused_naming_both() {
    let first = 77 << 32 | u64::from(MAGIC);
    let text = Forgery { first, ..Forgery::sound() }.open().unwrap_err().to_string();
    assert!(text.contains("version 77") && text.ends_with(&format!("version {VERSION}")), "{text}");
}
