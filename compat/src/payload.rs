//! Numbered messages whose bytes, label, code and id all follow from the number.

use ringbus::{Body, Message};

/// Lengths on both sides of each change of encoding: one cache line, the first ring, a slab.
pub const LENGTHS: [usize; 12] =
    [0, 1, 47, 48, 49, 1000, 4096, 9000, 16_384, 16_385, 100_000, 3_000_000];

pub fn bytes(number: u64, len: usize) -> Vec<u8> {
    // A prime period, so that a block in the wrong place does not match.
    let period: Vec<u8> = (0..251).map(|at| (number * 31 + at) as u8).collect();
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}

/// The length, label and code. Most messages are small and bare, like those of a fast path.
fn shape(number: u64) -> (usize, &'static str, i64) {
    let len = match number % 100 {
        99 => 40_000,
        9 | 49 => 3000,
        rest => rest as usize,
    };
    match number % 7 {
        5 => (len, "label", 0),
        6 => (len, "", -(number as i64)),
        _ => (len, "", 0),
    }
}

/// The id, which is set on every other run of 16 messages.
fn id(number: u64) -> u64 {
    if number & 16 == 0 { 0 } else { u64::MAX - number }
}

pub fn body(number: u64) -> Vec<u8> {
    [&number.to_le_bytes()[..], &bytes(number, shape(number).0)].concat()
}

pub fn with_metadata(number: u64, message: Message<'_>) -> Message<'_> {
    let (_, label, code) = shape(number);
    message.label(label).code(code).id(id(number))
}

pub fn message(number: u64) -> Message<'static> {
    with_metadata(number, body(number).into())
}

/// The number of a message, after checking all that a queue keeps of it.
#[track_caller]
pub fn number_without_id(body: &Body) -> u64 {
    let (number, rest) = body.split_first_chunk().expect("a body is too short");
    let number = u64::from_le_bytes(*number);
    let (len, label, code) = shape(number);
    assert_eq!((rest.len(), body.label(), body.code()), (len, label, code), "message {number}");
    assert!(rest == bytes(number, len), "message {number} has the wrong bytes");
    number
}

/// The number of a message, after checking all of it.
#[track_caller]
pub fn number(body: &Body) -> u64 {
    let number = number_without_id(body);
    assert_eq!(body.id(), id(number), "message {number}");
    number
}
