//! The checks of a `path` that names a queue's file, or the coordinator's.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::section::{Checked, Section};
use super::{Reader, is_linked, real_path, warnings};
use crate::database::{Format, check_path};

/// Who has each file so far, by the path that was written and by where that leads.
#[derive(Default)]
pub struct Claims {
    files: HashMap<PathBuf, String>,
    real_files: HashMap<PathBuf, String>,
}

impl Reader<'_> {
    /// Where a relative `path` starts. A service keeps the file that it was loaded with: a restart
    /// must not find another.
    pub(super) fn real_folder(&self) -> PathBuf {
        self.folder.canonicalize().unwrap_or_else(|_| self.folder.into())
    }

    pub(super) fn database(
        &mut self,
        section: &Section<'_>,
        path: &Path,
        owner: String,
        format: &Format,
    ) -> Checked {
        // SQLite would take one service's file for the other's journal, and delete it.
        for suffix in ["", "-wal", "-journal", "-mark"] {
            let mut file = path.to_path_buf();
            file.as_mut_os_string().push(suffix);
            if let Some(other) = self.databases.files.insert(file.clone(), owner.clone()) {
                let message =
                    format!("{other} has this file: {file:?}; give each {} its own", format.name);
                return Err(section.fault("path", message));
            }
        }
        if let Some(other) = self.databases.real_files.insert(real_path(path), owner) {
            self.warn(section, [("path", format!("this is another name for the file of {other}"))]);
        }
        self.warn(section, warnings::new_file(path).map(|text| ("path", text)));
        self.warn(section, check_path(path, format).err().map(|it| ("path", it.to_string())));
        let is_inside = |path: &&str| Path::new(path).is_relative() && !path.starts_with("..");
        if is_linked(self.folder) && section.strings("path").iter().any(is_inside) {
            let text = format!(
                "{:?} leads through a symbolic link, and a reload after that has moved would \
                 leave this {}'s {}s behind; write an absolute path",
                self.folder, format.name, format.entry
            );
            self.warn(section, [("path", text)]);
        }
        Ok(())
    }
}
