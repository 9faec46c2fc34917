//! The bodies that contenders carry, and the checks on what arrives.
//!
//! They are made ahead of time. A body written just before it is sent would make the sender's
//! copy wait for those stores, and that wait would be charged to the transport.

use anyhow::{Result, ensure};

/// The size of the usual body, and of the part of a borrowed buffer that is touched.
pub const SMALL: usize = 32;
/// How many one-way messages a sender is handed at once.
pub(crate) const BATCH: usize = 32;
/// How many small bodies there are: whole batches, and no divisor of a ring's size, so that a
/// message left from the lap before does not pass the check.
pub(crate) const KINDS: usize = 7 * BATCH;
/// The body that ends a round of one-way messages.
pub(crate) const LAST: [u8; SMALL] = [u8::MAX; SMALL];

/// Bodies of one size that differ in every byte. The first byte of each is its number.
#[derive(Debug)]
pub(crate) struct Bodies {
    bytes: Vec<u8>,
    size: usize,
    next: usize,
}

impl Bodies {
    pub fn new(size: usize) -> Self {
        // Few enough to leave the cache to the transport.
        let count = (KINDS * SMALL / size).max(2);
        let body = |number| (0..size).map(move |at| (number + 7 * at + at / 256) as u8);
        Self { bytes: (0..count).flat_map(body).collect(), size, next: 0 }
    }

    /// Each body in turn, for ever.
    #[inline]
    pub fn next(&mut self) -> &[u8] {
        let start = self.next;
        let end = start + self.size;
        self.next = if end == self.bytes.len() { 0 } else { end };
        &self.bytes[start..end]
    }

    /// All of them, given that they are small.
    #[inline]
    pub fn small(&self) -> &[[u8; SMALL]] {
        self.bytes.as_chunks().0
    }

    pub fn batches(&self) -> impl Iterator<Item = &[[u8; SMALL]]> {
        self.small().chunks(BATCH)
    }

    /// The number of a small body, if it is whole.
    #[inline]
    pub fn identify(&self, body: &[u8]) -> Option<usize> {
        let body: &[u8; SMALL] = body.try_into().ok()?;
        let number = usize::from(body[0]);
        (self.small().get(number) == Some(body)).then_some(number)
    }
}

/// Reads all of `reply`, and fails unless it echoes `request`.
#[inline]
pub fn check(request: &[u8], reply: &[u8]) -> Result<()> {
    ensure!(request == reply, "a reply differs from its request");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reply_to_the_call_before_fails_the_check() {
        for size in [SMALL, 4096, 1 << 20] {
            let mut bodies = Bodies::new(size);
            let first = bodies.next().to_vec();
            assert!(check(&first, &first).is_ok());
            assert!(check(bodies.next(), &first).is_err());
        }
    }

    #[test]
    fn a_damaged_or_short_body_has_no_number() {
        let bodies = Bodies::new(SMALL);
        let mut body = bodies.small()[BATCH + 2];
        assert_eq!(bodies.identify(&body), Some(BATCH + 2));
        assert_eq!(bodies.identify(&body[..SMALL - 1]), None);
        body[SMALL - 1] ^= 1;
        assert_eq!(bodies.identify(&body), None);
        assert_eq!(bodies.identify(&LAST), None);
    }
}
