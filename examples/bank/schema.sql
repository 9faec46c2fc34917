CREATE TABLE accounts (
    number integer PRIMARY KEY,
    cents bigint NOT NULL CONSTRAINT no_overdraft CHECK (cents >= 0)
);

CREATE TABLE entries (
    transfer text NOT NULL,
    account integer NOT NULL REFERENCES accounts,
    cents bigint NOT NULL
);

INSERT INTO accounts SELECT number, 100000 FROM generate_series(1, 100) AS number;
