//! A slot has one loan or some leases, and is free again when they are gone.

#![cfg(not(loom))]

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;

use proptest::prelude::*;
use ringbus_ipc::layout::LINE;
use ringbus_ipc::pool::{Slab, segment_size, slot_size};
use ringbus_ipc::segment::{Segment, View};

const SLOT: usize = 256;

fn slab<T>(slots: usize, tag: T) -> (Arc<Slab<T>>, View) {
    let size = segment_size(SLOT, slots);
    let (segment, fd) = Segment::create(size).unwrap();
    (Slab::new(segment, SLOT, tag), View::open(fd.as_fd(), size..=size).unwrap())
}

#[test]
fn a_reader_finds_each_loans_bytes_at_its_offset() {
    let (slab, view) = slab(3, ());
    let leases = [1, 2, 3].map(|byte| {
        let mut loan = slab.lend(SLOT).unwrap();
        loan.fill(byte);
        (byte, loan.freeze())
    });
    assert!(slab.lend(0).is_none());
    for (byte, lease) in leases {
        assert_eq!(*lease, [byte; SLOT]);
        assert_eq!(view.in_place(lease.offset()..lease.offset() + SLOT), [byte; SLOT]);
    }
}

#[test]
fn a_slot_is_free_only_when_its_last_holder_has_gone() {
    let (slab, _) = slab(1, ());
    drop(slab.lend(1).unwrap());
    let first = slab.lend(1).unwrap().freeze();
    let second = first.clone();
    drop(first);
    assert!(slab.lend(1).is_none());
    drop(second);
    assert!(slab.lend(1).is_some());
}

#[test]
fn a_loan_can_shrink_but_not_grow() {
    let mut loan = slab(1, ()).0.lend(5).unwrap();
    loan.copy_from_slice(b"hello");
    loan.truncate(4);
    loan.truncate(SLOT + 1);
    assert_eq!(*loan.freeze(), *b"hell");
}

#[test]
fn a_lease_keeps_its_slab_and_the_tag_alive() {
    let tag = Arc::new(());
    let lease = slab(1, tag.clone()).0.lend(1).unwrap().freeze();
    assert_eq!((Arc::strong_count(&tag), lease[0]), (2, 0));
    drop(lease);
    assert_eq!(Arc::strong_count(&tag), 1);
}

#[test]
#[should_panic(expected = "slot_size")]
fn a_loan_cannot_be_longer_than_its_slot() {
    slab(2, ()).0.lend(SLOT + 1);
}

#[test]
#[should_panic(expected = "is_sole_handle")]
fn a_segment_with_another_handle_cannot_be_cut_up() {
    let (segment, _fd) = Segment::create(4096).unwrap();
    Slab::new(segment.clone(), SLOT, ());
}

#[test]
fn threads_never_share_a_loan() {
    let (slab, _) = slab(4, ());
    let borrow = |byte| {
        for _ in 0..200 {
            // A scan can miss a slot that is freed behind it.
            let mut loan = std::iter::repeat_with(|| slab.lend(SLOT)).flatten().next().unwrap();
            loan.fill(byte);
            thread::yield_now();
            assert_eq!(*loan, [byte; SLOT]);
        }
    };
    thread::scope(|scope| (0..4).for_each(|byte| _ = scope.spawn(move || borrow(byte))));
}

proptest! {
    #[test]
    fn a_slot_holds_its_body_and_wastes_little(bits in 0..31u32, noise: usize) {
        let len = noise % (1 << bits);
        let size = slot_size(len);
        let most = if len > 1 << 20 { len + len / 4 } else { LINE.max(2 * len) };
        prop_assert!((len..=most).contains(&size) && size.is_multiple_of(LINE));
        prop_assert_eq!(slot_size(size), size);
    }
}
