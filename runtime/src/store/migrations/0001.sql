-- Format 1. Shared by SQLite and PostgreSQL; BLOB is BYTEA in the latter. Times are Unix milliseconds.

-- One row. Every change starts by raising `seq` and holds the row until it commits, so changes
-- become visible in `seq` order. Rows carry the `seq` of their last change.
CREATE TABLE feed (
    seq BIGINT NOT NULL,
    guests_seq BIGINT NOT NULL
);
INSERT INTO feed VALUES (0, 0);

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

-- `id` is SHA-256(token, salt). A revoked row stays until well after the token has expired.
CREATE TABLE tokens (
    id BLOB PRIMARY KEY,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    description TEXT,
    actor_id TEXT NOT NULL,
    owner_id TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    last_used_at BIGINT,
    revoked_at BIGINT,
    seq BIGINT NOT NULL
);
CREATE INDEX tokens_by_change ON tokens (seq, id, expires_at, revoked_at);
CREATE INDEX tokens_by_actor ON tokens (actor_id);
CREATE INDEX tokens_by_owner ON tokens (owner_id);
CREATE INDEX tokens_by_age ON tokens (created_at, id) WHERE revoked_at IS NULL;
CREATE INDEX tokens_by_expiry ON tokens (expires_at);

-- Tokens of this actor that were issued before `not_before`, or do not say when, are revoked.
CREATE TABLE cutoffs (
    actor_id TEXT PRIMARY KEY,
    not_before BIGINT NOT NULL,
    seq BIGINT NOT NULL
);
CREATE INDEX cutoffs_by_change ON cutoffs (seq);

CREATE TABLE service_accounts (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    description TEXT,
    created_by TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE components (
    digest TEXT PRIMARY KEY,
    bytes BLOB NOT NULL
);

-- `settings` is JSON, as uploaded. One version of each name is live.
CREATE TABLE guest_versions (
    name TEXT NOT NULL,
    version BIGINT NOT NULL,
    digest TEXT NOT NULL,
    size BIGINT NOT NULL,
    settings TEXT NOT NULL,
    created_by TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    live BIGINT NOT NULL,
    PRIMARY KEY (name, version)
);
