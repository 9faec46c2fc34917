//! The versions of a schema: making a new file, checking one, and migrating an old one.

use rusqlite::Connection;

use super::FileError;

/// One kind of file.
#[derive(Debug)]
pub struct Format {
    /// What errors call the file, and one row of its `table`.
    pub name: &'static str,
    pub entry: &'static str,
    pub application_id: [u8; 4],
    /// For each version from 1, the SQL that makes it out of the one before.
    pub versions: &'static [&'static str],
    /// The table whose ids count what has been acknowledged.
    pub table: &'static str,
    /// What checks the current version, beyond SQLite's quick check.
    pub checks: &'static [&'static str],
    /// The first version that has a mark, and is in rollback mode while it is at rest.
    pub marked_since: i32,
    /// Whether an older copy may take the place of the file.
    pub is_restorable: bool,
}

impl Format {
    pub fn version(&self) -> i32 {
        self.versions.len() as i32
    }

    pub(super) fn create(&self, connection: &Connection) -> Result<(), FileError> {
        let id = i32::from_be_bytes(self.application_id);
        transact(connection, &format!("PRAGMA application_id = {id}; {}", self.versions.join(" ")))
    }

    /// One transaction, so a kill leaves either version whole.
    pub(super) fn migrate(&self, connection: &Connection, from: i32) -> Result<(), FileError> {
        transact(connection, &self.versions[from as usize..].join(" "))
    }

    /// Checks SQLite's own structures, and returns the version.
    pub(super) fn check(&self, connection: &Connection) -> Result<i32, FileError> {
        let version = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        let known = self.version();
        if version <= 0 {
            return Err(FileError::damaged("it has no schema version"));
        }
        if version > known {
            return Err(FileError::Unusable(format!(
                "has schema version {version}, and was left as it is: this ringbus knows version \
                 {known}, so use a newer one"
            )));
        }
        let own = if version == known { self.checks } else { &[] };
        for check in ["PRAGMA quick_check(1)"].iter().chain(own) {
            let verdict: String = connection.query_row(check, [], |row| row.get(0))?;
            if verdict != "ok" {
                return Err(FileError::damaged(verdict.replace('\n', " ")));
            }
        }
        Ok(version)
    }

    /// The highest id that the file has ever given to an entry.
    pub(super) fn last_id(&self, connection: &Connection) -> Result<u64, FileError> {
        let sql = "SELECT ifnull(max(seq), 0) FROM sqlite_sequence WHERE name = ?";
        Ok(connection.query_row(sql, [self.table], |row| row.get::<_, i64>(0))? as u64)
    }

    pub(super) fn set_last_id(&self, connection: &Connection, id: u64) -> Result<(), FileError> {
        let table = self.table;
        let sql = format!(
            "DELETE FROM sqlite_sequence WHERE name = '{table}';
             INSERT INTO sqlite_sequence VALUES ('{table}', {id})"
        );
        transact(connection, &sql)
    }
}

fn transact(connection: &Connection, sql: &str) -> Result<(), FileError> {
    let transaction = connection.unchecked_transaction()?;
    transaction.execute_batch(sql)?;
    Ok(transaction.commit()?)
}
