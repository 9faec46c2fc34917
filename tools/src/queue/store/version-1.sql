-- Version 1 of a queue's file.
CREATE TABLE messages (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    kind       INTEGER NOT NULL,  -- 0: a message, 1: a call for `service`, 2: a reply from it
    service    TEXT    NOT NULL,  -- empty for kind 0
    keep_reply INTEGER NOT NULL,
    answers    INTEGER,           -- for kind 2, the id of the call
    dead       INTEGER NOT NULL DEFAULT 0,
    tries      INTEGER NOT NULL DEFAULT 0,
    failure    TEXT,
    stored     INTEGER NOT NULL,  -- microseconds since 1970
    uid        INTEGER NOT NULL,
    event      TEXT,
    label      TEXT    NOT NULL,
    code       INTEGER NOT NULL,
    checksum   INTEGER NOT NULL,  -- CRC-32 of the code (8 bytes, little-endian), label and body
    body       BLOB    NOT NULL
) STRICT;
CREATE INDEX live ON messages (kind, service) WHERE dead = 0 AND kind > 0;
CREATE INDEX dead_letters ON messages (id) WHERE dead = 1;
