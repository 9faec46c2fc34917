//! What a process holds, as the kernel reports it.

use std::{fmt, fs, io};

#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub descriptors: usize,
    pub segments: usize,
    /// Resident memory in KiB.
    private: u64,
    shared: u64,
}

impl Usage {
    pub fn of(pid: u32) -> io::Result<Self> {
        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        let field = |name| {
            let value = status.lines().find_map(|line| line.strip_prefix(name));
            let value = value.and_then(|value| value.split_whitespace().next()?.parse().ok());
            value.ok_or_else(|| io::Error::other(format!("process {pid} has no {name}")))
        };
        Ok(Self {
            descriptors: fs::read_dir(format!("/proc/{pid}/fd"))?.count(),
            segments: fs::read_to_string(format!("/proc/{pid}/maps"))?.matches("memfd:").count(),
            private: field("RssAnon:")?,
            shared: field("RssShmem:")?,
        })
    }
}

pub const HEADING: &str = "descriptors  segments  private KiB  shared KiB";

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { descriptors, segments, private, shared } = self;
        write!(f, "{descriptors:11}  {segments:8}  {private:11}  {shared:10}")
    }
}
