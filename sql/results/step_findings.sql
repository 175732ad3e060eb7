-- What $asset left in the tables that all assets share.
SELECT name, passed::VARCHAR, message FROM check_results WHERE asset = $asset
UNION ALL
SELECT level, NULL, message FROM run_notes WHERE asset = $asset
ORDER BY ALL;
