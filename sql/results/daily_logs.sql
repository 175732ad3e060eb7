-- The rows that each file has for each day. A day's rows are replaced together.
CREATE TABLE IF NOT EXISTS daily_logs (
    day DATE NOT NULL,
    kind VARCHAR NOT NULL,
    file VARCHAR NOT NULL,
    sha256 VARCHAR NOT NULL,
    rows BIGINT NOT NULL
);
