//! What a managed process prints, on its way to the log.
//!
//! A pipe would kill or stall the process once the supervisor had died, so the process appends to
//! a file. What has been logged is punched out of the file, which frees its space and shows the
//! next supervisor where to go on.

use std::fmt::Write;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};

/// How much is read at one go, before the bus gets a turn.
const CHUNK: usize = 16 << 10;
/// A longer line is logged in pieces.
const MAX_LINE: usize = 4096;
/// How far the log may fall behind a process before output is dropped.
const MAX_BACKLOG: u64 = 16 << 20;

#[derive(Debug)]
pub(super) struct Output {
    pub file: File,
    /// Everything before this has been logged, and reads as zeros.
    offset: u64,
}

impl Output {
    pub fn new(file: File) -> Self {
        let offset = lseek(&file, 0, Whence::SeekData).unwrap_or(0) as u64;
        Self { file, offset }
    }

    /// Gives `log` the next lines, and returns whether more may be waiting. A line that has no end
    /// yet is kept back, unless the process has `ended`.
    pub fn read(&mut self, ended: bool, mut log: impl FnMut(String)) -> io::Result<bool> {
        // `> /dev/stderr` in a script empties the file, and starts again from the top.
        let mut last = [1];
        if self.offset > 0 && (self.file.read_at(&mut last, self.offset - 1)?, last) != (1, [0]) {
            self.offset = 0;
        }
        let backlog = self.file.metadata()?.len().saturating_sub(self.offset);
        if backlog > MAX_BACKLOG {
            let dropped = backlog - MAX_BACKLOG / 2;
            log(format!("[{dropped} bytes dropped: the log could not keep up]"));
            self.erase(dropped)?;
        }
        let mut chunk = [0; CHUNK];
        let len = self.file.read_at(&mut chunk, self.offset)?;
        let mut used = chunk[..len].iter().take_while(|&&byte| byte == 0).count();
        while used < len {
            let rest = &chunk[used..len.min(used + MAX_LINE)];
            let line = match rest.iter().position(|&byte| byte == b'\n') {
                Some(end) => &rest[..=end],
                None if rest.len() == MAX_LINE || (ended && len < CHUNK) => rest,
                None => break,
            };
            used += line.len();
            log(printable(line.trim_ascii_end()));
        }
        self.erase(used as u64)?;
        Ok(len == CHUNK)
    }

    fn erase(&mut self, len: u64) -> io::Result<()> {
        if len == 0 {
            return Ok(());
        }
        self.offset += len;
        // From the top, because only whole blocks are freed.
        let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        match fallocate(&self.file, flags, 0, self.offset as _) {
            Ok(()) => Ok(()),
            Err(_) => self.file.write_all_at(&vec![0; len.min(MAX_BACKLOG) as usize], {
                self.offset - len.min(MAX_BACKLOG)
            }),
        }
    }
}

/// `bytes` as text that cannot drive a terminal, or pass for another line of the log.
fn printable(bytes: &[u8]) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if (c.is_control() && c != '\t') || reorders(c) {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::MetadataExt;

    use tempfile::NamedTempFile;

    use super::*;

    fn pair() -> (NamedTempFile, Output) {
        let writer = tempfile::Builder::new().append(true).tempfile().unwrap();
        let output = Output::new(writer.reopen().unwrap());
        (writer, output)
    }

    fn lines(output: &mut Output, ended: bool) -> Vec<String> {
        let mut lines = Vec::new();
        while output.read(ended, |line| lines.push(line)).unwrap() {}
        lines
    }

    #[test]
    fn a_line_is_kept_back_until_it_or_its_process_ends() {
        let (mut writer, mut output) = pair();
        writer.write_all(b"one\r\ntw").unwrap();
        assert_eq!(lines(&mut output, false), ["one"]);
        writer.write_all(b"o\nthree").unwrap();
        assert_eq!(lines(&mut output, false), ["two"]);
        assert_eq!(lines(&mut output, true), ["three"]);
    }

    #[test]
    fn the_next_reader_goes_on_where_the_last_one_stopped_and_the_space_is_freed() {
        let (mut writer, mut output) = pair();
        writer.write_all("a line\n".repeat(100_000).as_bytes()).unwrap();
        assert_eq!(lines(&mut output, false), vec!["a line"; 100_000]);
        writer.write_all(b"later\n").unwrap();
        assert!(writer.as_file().metadata().unwrap().blocks() < 700_000 / 512 / 4);
        assert_eq!(lines(&mut Output::new(writer.reopen().unwrap()), false), ["later"]);
    }

    #[test]
    fn a_file_that_was_emptied_is_read_from_the_top() {
        let (writer, mut output) = pair();
        for line in ["first", "a longer second", "3"] {
            std::fs::write(writer.path(), format!("{line}\n")).unwrap();
            assert_eq!(lines(&mut output, false), [line]);
        }
    }

    #[test]
    fn a_flood_is_cut_into_lines_and_what_is_dropped_is_counted() {
        let (mut writer, mut output) = pair();
        writer.write_all(&vec![b'x'; 20 << 20]).unwrap();
        let mut lines = Vec::new();
        assert!(output.read(false, |line| lines.push(line)).unwrap());
        assert!(lines[0].starts_with(&format!("[{} bytes dropped", 12 << 20)), "{}", lines[0]);
        assert_eq!(lines[1].len(), MAX_LINE);
    }

    #[test]
    fn control_characters_and_stray_bytes_are_escaped() {
        let text = printable(b"\x1b[2J\rfake\tcaf\xc3\xa9 \xff\xe2\x80\xae");
        assert_eq!(text, "\\u{1b}[2J\\rfake\tcafé \\xff\\u{202e}");
    }
}
