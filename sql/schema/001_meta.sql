-- Format 1. Tables that a run rebuilds from the user's files need no migration, and are not here.
CREATE SCHEMA meta;
CREATE TABLE meta.format (version INTEGER NOT NULL, applied_at TIMESTAMP DEFAULT now());
-- What the logs in the warehouse were loaded from, and their summary.
CREATE TABLE meta.load (fingerprint VARCHAR, summary JSON);
