-- Signs that rows were added up which should not have been: how many cells of the report come from
-- several files with no ids to tell their records apart, repeat a whole row, or repeat an id.
SELECT
    count(*) FILTER (files > 1 AND day IS NOT NULL AND ids = 0) AS in_several_files,
    count(*) FILTER (files = 1 AND ids = 0 AND different_rows < rows) AS with_equal_rows,
    count(*) FILTER (ids BETWEEN 1 AND with_ids - 1) AS with_equal_ids
FROM (
    SELECT
        day,
        count(*) AS rows,
        count(DISTINCT file) AS files,
        count(DISTINCT row_hash) AS different_rows,
        count(nullif(record_id, '')) AS with_ids,
        count(DISTINCT nullif(record_id, '')) AS ids
    FROM click_rows
    -- The rows of a log of impressions have no hash, and repeat by design.
    WHERE problem IS NULL AND row_hash IS NOT NULL AND impressions > 0 AND clicks >= 0
    GROUP BY name, slot, day, click_segment
);
