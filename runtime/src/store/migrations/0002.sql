-- Format 2. Adds the keys that guests have used up through `replay`. They are not part of the feed.

-- `entry` is the guest's name, and `digest` the SHA-256 of its key. `expires_at` is by the database's clock.
CREATE TABLE replay_keys (
    entry TEXT NOT NULL,
    digest BLOB NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (entry, digest)
);
CREATE INDEX replay_keys_by_expiry ON replay_keys (expires_at);
