-- Run before an asset starts, so that one that fails halfway counts as never made.
BEGIN;
DELETE FROM pipeline_steps WHERE asset = $asset;
DELETE FROM check_results WHERE asset = $asset;
DELETE FROM run_notes WHERE asset = $asset;
DELETE FROM step_effort WHERE asset = $asset;
DELETE FROM _data_versions WHERE asset = $asset;
COMMIT;
