//! Why a database cannot be used, or could not be written.

use std::fmt::Display;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use ringbus::{Error, ErrorKind};
use rusqlite::{ErrorCode, ffi};

/// Each holds words for the operator.
#[derive(Debug)]
pub enum FileError {
    /// The file must not be used. The words follow its name.
    Unusable(String),
    /// A write failed. The commit record is written last, so nothing was committed.
    Write(WriteFailure, String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteFailure {
    NoSpace,
    FileSizeLimit,
    Device,
}

impl FileError {
    pub fn damaged(how: impl Display) -> Self {
        Self::Unusable(format!("is damaged, and was left as it is: {how}"))
    }

    pub fn foreign(name: &str) -> Self {
        Self::Unusable(format!(
            "is not a ringbus {name}, and was left as it is; choose another `path`"
        ))
    }

    pub fn about(self, path: &Path) -> Error {
        let message = match self {
            Self::Unusable(why) => format!("{path:?} {why}"),
            Self::Write(_, why) => format!("{path:?} cannot be written: {why}"),
        };
        Error::new(ErrorKind::Invalid, message)
    }
}

/// The size that no file of this process may pass, if there is one.
pub fn file_size_limit() -> Option<u64> {
    let (soft, _) = getrlimit(Resource::RLIMIT_FSIZE).ok()?;
    (soft != RLIM_INFINITY).then_some(soft)
}

pub fn past_file_size_limit(limit: u64) -> String {
    format!("its file would pass the file size limit of {limit} bytes; raise `ulimit -f`")
}

impl From<std::io::Error> for FileError {
    fn from(cause: std::io::Error) -> Self {
        Self::Unusable(format!("cannot be used: {cause}"))
    }
}

/// SQLite gives one code for every failed write, and only `errno` has the cause. So convert an
/// error at once, before another system call can fail.
impl From<rusqlite::Error> for FileError {
    fn from(cause: rusqlite::Error) -> Self {
        let errno = Errno::last();
        let Some(error) = cause.sqlite_error() else { return Self::damaged(cause) };
        let is_full = error.code == ErrorCode::DiskFull;
        if is_full || error.extended_code.get() == ffi::SQLITE_IOERR_WRITE {
            let (failure, why) = match (errno, file_size_limit()) {
                (Errno::EDQUOT, _) => {
                    (WriteFailure::NoSpace, "its disk quota is used up; make room there".into())
                }
                // Under a limit, `max_page_count` is set to match, and passing that is "full" too.
                (_, Some(limit)) if errno == Errno::EFBIG || is_full && errno != Errno::ENOSPC => {
                    (WriteFailure::FileSizeLimit, past_file_size_limit(limit))
                }
                _ if is_full => (WriteFailure::NoSpace, "its disk is full; make room there".into()),
                _ => (WriteFailure::Device, format!("a write to its disk failed with {errno}")),
            };
            return Self::Write(failure, why);
        }
        match error.code {
            ErrorCode::DatabaseBusy => Self::Unusable("is in use by another process".into()),
            ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown => {
                Self::damaged(cause)
            }
            ErrorCode::SystemIoFailure => {
                Self::Unusable(format!("cannot be used: {cause} ({errno})"))
            }
            _ => Self::Unusable(format!("cannot be used: {cause}")),
        }
    }
}
