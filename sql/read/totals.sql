-- Mark the rows that add up others. Each has a word for a total, or leaves some of its keys open.
-- `usable` says whether this pass is for rows that could be data. Dropping data would be the worse
-- mistake, so those are totals only if all that leave the same keys open add up.
WITH rows AS (
    SELECT
        rowid AS place,
        problem IS NULL AS usable,
        [{keys}]::VARCHAR[] AS keys,  -- NULL where open
        {worded} AS worded,
        worded OR list_count(keys) < len(keys) AS marked,
        ({first})::DOUBLE AS first,
        ({second})::DOUBLE AS second,
        sum(marked::INT) OVER (ORDER BY rowid ROWS UNBOUNDED PRECEDING) AS block
    FROM typed
    WHERE fault IS NULL AND isfinite(first) AND isfinite(second)
), candidates AS (
    SELECT *, list_transform(keys, lambda key: key IS NULL) AS open FROM rows WHERE marked AND usable = {usable}
), parts AS (
    FROM rows WHERE usable AND NOT (marked AND {usable})
), by_keys AS (
    SELECT
        open, list_transform(keys, lambda key, n: if(open[n], NULL, key)) AS keys,
        sum(first) AS first, sum(second) AS second, count(*) AS parts
    FROM parts, (SELECT DISTINCT open FROM candidates)
    GROUP BY ALL
), blocks AS (
    SELECT block, sum(first) AS first, sum(second) AS second, count(*) AS parts FROM parts GROUP BY block
), sums AS (
    -- What a row may add up: the rows with its other keys, those just above or below it, or all.
    SELECT place, by_keys.* EXCLUDE (open, keys) FROM candidates JOIN by_keys USING (open, keys)
    UNION ALL
    SELECT place, blocks.* EXCLUDE (block)
    FROM candidates JOIN blocks ON blocks.block BETWEEN candidates.block - 1 AND candidates.block
    UNION ALL
    SELECT place, everything.* FROM candidates, (SELECT sum(first), sum(second), count(*) FROM parts) AS everything
), matched AS (
    SELECT place, open, worded, max(parts) FILTER (
        abs(candidates.first - sums.first) + abs(candidates.second - sums.second) <= 0.005 + 1e-9 * sums.first
    ) AS parts
    FROM candidates JOIN sums USING (place)
    GROUP BY ALL
)
UPDATE typed SET problem = 'total_row' WHERE rowid IN (
    SELECT place
    FROM matched
    WINDOW alike AS (PARTITION BY open, worded)
    QUALIFY parts > 0 AND max(parts) OVER alike > 1
        AND (NOT {usable} OR count(parts) OVER alike = count(*) OVER alike OR (worded AND parts > 1))
);
