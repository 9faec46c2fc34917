//! Finds damage in the middle of a write-ahead log, by the format in SQLite's manual.
//!
//! SQLite's recovery stops at the first frame whose checksum is wrong, and takes the rest for an
//! unfinished write. But a transaction begins only after the one before it is synced. So if a frame
//! past that point continues from a commit frame, a finished transaction would be lost.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use super::FileError;

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;

type Checksum = [u32; 2];

/// `page_size` is the database's, since the WAL's own header may be what is damaged.
pub fn check(path: &Path, page_size: usize) -> Result<(), FileError> {
    let mut wal = match File::open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => BufReader::with_capacity(1 << 16, file?),
    };
    let (mut header, mut frame) = ([0; HEADER], vec![0; FRAME_HEADER + page_size]);
    if !fill(&mut wal, &mut header)? {
        return Ok(());
    }
    // The lowest bit of the magic number says whether checksums read big-endian words.
    let (mut previous, claims_big) = (pair(&header, 24), word(&header, 0) & 1 == 1);
    let header_is_valid = checksum([0, 0], &header[..24], claims_big) == previous;
    let big_endian = if header_is_valid { claims_big } else { cfg!(target_endian = "big") };
    let sum = |start, bytes: &[u8]| checksum(start, bytes, big_endian);
    // Frames with other salts are left over from before the last checkpoint.
    let mut salts = header_is_valid.then(|| pair(&header, 16));
    let mut first_invalid = (!header_is_valid).then_some(0);
    let (mut offset, mut follows_lost_commit) = (HEADER, false);
    while fill(&mut wal, &mut frame)? {
        let is_valid = pair(&frame, 8) == *salts.get_or_insert(pair(&frame, 8))
            && sum(sum(previous, &frame[..8]), &frame[FRAME_HEADER..]) == pair(&frame, 16);
        match first_invalid {
            Some(at) if is_valid && follows_lost_commit => {
                return Err(FileError::damaged(format_args!(
                    "{path:?} fails its checksum at byte {at}, and has committed writes after that"
                )));
            }
            None if !is_valid => first_invalid = Some(offset),
            _ => {}
        }
        follows_lost_commit = first_invalid.is_some() && word(&frame, 4) != 0;
        (previous, offset) = (pair(&frame, 16), offset + frame.len());
    }
    Ok(())
}

/// Returns false if the file ends first.
fn fill(wal: &mut impl Read, buffer: &mut [u8]) -> io::Result<bool> {
    match wal.read_exact(buffer) {
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| true),
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn pair(bytes: &[u8], at: usize) -> [u32; 2] {
    [word(bytes, at), word(bytes, at + 4)]
}

fn checksum([mut first, mut second]: Checksum, bytes: &[u8], big_endian: bool) -> Checksum {
    for words in bytes.chunks_exact(8) {
        let [a, b] = pair(words, 0).map(|word| if big_endian { word } else { word.swap_bytes() });
        first = first.wrapping_add(a).wrapping_add(second);
        second = second.wrapping_add(b).wrapping_add(first);
    }
    [first, second]
}
