//! The files that the peers keep in /dev/shm, which outlive a killed process.

use std::fs;
use std::path::Path;

pub const DIRECTORY: &str = "/dev/shm";

/// What the files of the contender that owns `directory` start with, and nobody else's.
pub fn prefix(directory: &Path) -> String {
    format!("{}-", directory.file_name().unwrap_or_default().to_string_lossy())
}

pub fn clean(directory: &Path) {
    let prefix = prefix(directory);
    for entry in fs::read_dir(DIRECTORY).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(&prefix) {
            _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
}
