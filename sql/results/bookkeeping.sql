-- What each asset last did. An asset replaces its own rows in all four tables.
CREATE TABLE IF NOT EXISTS pipeline_steps (
    asset VARCHAR NOT NULL,
    position BIGINT NOT NULL,  -- rises with every step, so that stale steps can be found
    skipped BOOLEAN NOT NULL,
    tables VARCHAR[] NOT NULL,
    upstream VARCHAR[] NOT NULL,
    dagster_run_id VARCHAR NOT NULL,
    settings_fingerprint VARCHAR NOT NULL,
    code_version VARCHAR NOT NULL,
    seconds DOUBLE NOT NULL
);

CREATE TABLE IF NOT EXISTS check_results (
    asset VARCHAR NOT NULL,
    name VARCHAR NOT NULL,
    passed BOOLEAN NOT NULL,
    severity VARCHAR NOT NULL,  -- 'error' stops the run; 'warning' does not
    message VARCHAR NOT NULL
);

CREATE TABLE IF NOT EXISTS run_notes (
    asset VARCHAR NOT NULL,
    level VARCHAR NOT NULL,  -- 'warning' or 'note'
    message VARCHAR NOT NULL
);

CREATE TABLE IF NOT EXISTS step_effort (
    asset VARCHAR NOT NULL,
    levels INTEGER NOT NULL,
    draws INTEGER NOT NULL,
    auctions BIGINT NOT NULL,
    repeats INTEGER NOT NULL,
    coarse BOOLEAN NOT NULL  -- less fine than the main comparison
);

-- From which a scenario knows what it can reuse.
CREATE TABLE IF NOT EXISTS _data_versions (
    asset VARCHAR NOT NULL,
    data_version VARCHAR NOT NULL,
    basis VARCHAR NOT NULL  -- a digest of the code, the asset's options and the data upstream
);
DROP TABLE IF EXISTS _asset_versions;  -- an earlier form of it, which a released home may hold
