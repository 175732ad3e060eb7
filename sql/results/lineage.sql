-- Where each table came from: its files, settings, code, Dagster run and MLflow runs.
WITH runs AS (
    {runs}
),
made AS (
    SELECT *, unnest(tables) AS table_name
    FROM pipeline_steps
    WHERE asset IN (SELECT ancestor FROM ancestors WHERE asset IN $assets)
)
SELECT
    table_name,
    asset,
    ARRAY(
        SELECT ancestor FROM ancestors
        WHERE ancestors.asset = made.asset AND ancestor <> made.asset
        ORDER BY ALL
    ) AS upstream_assets,
    ARRAY(SELECT file FROM source_files WHERE status = 'used' ORDER BY ALL) AS files,
    (SELECT fingerprint FROM log_summary) AS logs_fingerprint,
    settings_fingerprint,
    code_version,
    dagster_run_id,
    ARRAY(
        SELECT mlflow_run_id FROM runs JOIN ancestors USING (ancestor)
        WHERE ancestors.asset = made.asset AND mlflow_run_id IS NOT NULL
        ORDER BY ALL
    ) AS mlflow_run_ids
FROM made
WHERE table_name NOT IN $unpublished AND NOT starts_with(table_name, '_')
ORDER BY position, table_name;
