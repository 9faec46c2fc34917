//! What a link reads of its peer: frames, cursors and packets.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringbus::faults::fuzz::frames(input));
