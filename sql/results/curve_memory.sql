-- The last fit of each curve, whose file is in the home's work folder.
CREATE TABLE IF NOT EXISTS _curve_memory (
    curve VARCHAR NOT NULL,
    fingerprint VARCHAR NOT NULL,
    code_version VARCHAR NOT NULL,
    warm BOOLEAN NOT NULL,
    mlflow_run_id VARCHAR NOT NULL
);
