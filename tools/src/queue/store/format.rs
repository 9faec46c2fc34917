//! What kind of database a queue's file is.

use crate::database::Format;

pub const FORMAT: Format = Format {
    name: "queue",
    entry: "message",
    application_id: *b"RBUS",
    versions: &[include_str!("version-1.sql"), include_str!("version-2.sql")],
    table: "messages",
    // Only the full check compares indexes with their table. A message that is missing from one
    // would never be offered.
    checks: &["PRAGMA integrity_check(states)"],
    marked_since: 2,
    is_restorable: true,
};
