-- Makes version 2 of a queue's file out of version 1. A new file is made the same way.
--
-- SQLite rewrites a whole row to change one column, so a row of `messages` is now written once and
-- never updated. Whatever changes during a message's life is in `states`. A plain message that is
-- neither delayed nor has failed has no row there, so it costs one insert and no index entry.
CREATE TABLE states (
    id       INTEGER PRIMARY KEY,  -- as in `messages`
    kind     INTEGER NOT NULL,     -- `kind` and `service` are repeated for the index
    service  TEXT    NOT NULL,
    state    INTEGER NOT NULL,     -- 0: ready, 1: delayed, 2: failed by a consumer, 3: dead,
                                   -- 4: enqueued by a transaction that has not committed
    due      INTEGER NOT NULL,     -- for 1 and 2, when it is offered; for 4, its delay; otherwise 0
    call_at  INTEGER NOT NULL DEFAULT 0,  -- after a failed call, when the service is called again
    tries    INTEGER NOT NULL DEFAULT 0,
    failure  TEXT,
    xid      TEXT,                 -- a prepared branch that has enqueued it (state 4) or acknowledged it
    resource TEXT                  -- the identity under which the queue prepared that branch
) STRICT;  -- Times are microseconds since 1970.

DROP INDEX live;
DROP INDEX dead_letters;
-- The indexes come before the rows, so that filling them needs no sort and no temporary file.
CREATE INDEX live ON states (kind, service, state, due) WHERE state <> 3;
CREATE INDEX dead_letters ON states (id) WHERE state = 3;

INSERT INTO states (id, kind, service, state, due, tries, failure)
SELECT id, kind, service, iif(dead, 3, 0), 0, tries, failure FROM messages
WHERE kind > 0 OR dead OR tries > 0;

-- Dropping these would rewrite every body, for which a full queue has no room on its disk.
ALTER TABLE messages RENAME COLUMN dead TO unused_1;
ALTER TABLE messages RENAME COLUMN tries TO unused_2;
ALTER TABLE messages RENAME COLUMN failure TO unused_3;

-- A line of `name:value` for each, or NULL. The checksum covers them, after the body.
ALTER TABLE messages ADD COLUMN headers TEXT;

-- A copy of the header `correlation-id`, for the index. A message without one costs no entry.
ALTER TABLE messages ADD COLUMN correlation TEXT;
CREATE INDEX correlated ON messages (correlation) WHERE correlation IS NOT NULL;

-- One row.
CREATE TABLE file (
    tag          TEXT    NOT NULL,  -- random, and part of the queue's identity in transactions
    has_prepared INTEGER NOT NULL   -- whether it has ever had a prepared branch
) STRICT;
INSERT INTO file VALUES (lower(hex(randomblob(8))), 0);

PRAGMA user_version = 2;
