-- The decision on the new plan, and room for the checks behind it.
CREATE OR REPLACE TABLE promotion AS
SELECT
    $version::INTEGER AS version,
    $hash AS hash,
    $promoted AS promoted,
    $champion_version::INTEGER AS champion_version,  -- the plan in force afterwards, if any
    $champion_hash::VARCHAR AS champion_hash,
    $previous_hash::VARCHAR AS previous_hash,
    $reason AS reason,
    $mlflow_run_id::VARCHAR AS mlflow_run_id;

CREATE OR REPLACE TABLE promotion_checks (
    name VARCHAR NOT NULL,
    passed BOOLEAN,  -- NULL when it was not evaluated
    message VARCHAR NOT NULL,
    required BOOLEAN NOT NULL DEFAULT true  -- false for a check that only warns
);
