-- Version 1 of the coordinator's log.

-- One row. A transaction's id is 48 bits of `identity`, 32 of `epoch` and 48 of a counter.
CREATE TABLE coordinator (
    identity  INTEGER NOT NULL,  -- chosen at random when the file is made
    epoch     INTEGER NOT NULL,  -- higher at each start
    checksum  INTEGER NOT NULL   -- CRC-32 of those two in decimal, with a space between
) STRICT;

-- A row stays until every branch has committed, or until an operator forgets a heuristic result.
CREATE TABLE decisions (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    decided   INTEGER NOT NULL,  -- microseconds since 1970
    record    TEXT    NOT NULL,  -- JSON: the transaction, whether it commits, and its branches
    checksum  INTEGER NOT NULL   -- CRC-32 of `record`
) STRICT;

PRAGMA user_version = 1;
