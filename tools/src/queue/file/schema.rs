//! The versions of the schema: making a new file, checking one, and migrating an old one.

use rusqlite::Connection;

use super::FileError;

pub const APPLICATION_ID: [u8; 4] = *b"RBUS";
pub const VERSION: i32 = 2;

const VERSION_1: &str = include_str!("version-1.sql");
const VERSION_2: &str = include_str!("version-2.sql");

pub fn create(connection: &Connection) -> Result<(), FileError> {
    let id = i32::from_be_bytes(APPLICATION_ID);
    transact(connection, &format!("PRAGMA application_id = {id}; {VERSION_1} {VERSION_2}"))
}

/// One transaction, so a kill leaves either version whole.
pub fn migrate(connection: &Connection) -> Result<(), FileError> {
    transact(connection, VERSION_2)
}

fn transact(connection: &Connection, sql: &str) -> Result<(), FileError> {
    let transaction = connection.unchecked_transaction()?;
    transaction.execute_batch(sql)?;
    Ok(transaction.commit()?)
}

/// Checks SQLite's own structures, and returns the version.
pub fn check(connection: &Connection) -> Result<i32, FileError> {
    let version = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let checks: &[&str] = match version {
        ..=0 => return Err(FileError::damaged("it has no schema version")),
        1 => &["PRAGMA quick_check(1)"],
        // Only the full check compares indexes with their table. A message that is missing from
        // one would never be offered.
        VERSION => &["PRAGMA quick_check(1)", "PRAGMA integrity_check(states)"],
        newer => {
            return Err(FileError::Unusable(format!(
                "has schema version {newer}, and was left as it is: this ringbus knows version \
                 {VERSION}, so use a newer one"
            )));
        }
    };
    for check in checks {
        let verdict: String = connection.query_row(check, [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(FileError::damaged(verdict.replace('\n', " ")));
        }
    }
    Ok(version)
}

/// The highest id that the file has ever given to a message.
pub fn last_id(connection: &Connection) -> Result<u64, FileError> {
    let sql = "SELECT ifnull(max(seq), 0) FROM sqlite_sequence WHERE name = 'messages'";
    Ok(connection.query_row(sql, [], |row| row.get::<_, i64>(0))? as u64)
}

pub fn set_last_id(connection: &Connection, id: u64) -> Result<(), FileError> {
    let sql = format!(
        "DELETE FROM sqlite_sequence WHERE name = 'messages';
         INSERT INTO sqlite_sequence VALUES ('messages', {id})"
    );
    transact(connection, &sql)
}
