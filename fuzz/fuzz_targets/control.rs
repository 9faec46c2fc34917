//! What either side reads on the supervisor's socket.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringbus::faults::fuzz::control(input));
