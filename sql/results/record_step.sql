-- Marks an asset as made, after everything that exists now.
INSERT INTO pipeline_steps
SELECT
    $asset, coalesce(max(position), 0) + 1, $skipped, $tables, $upstream,
    $run, $settings, $code, $seconds
FROM pipeline_steps;
