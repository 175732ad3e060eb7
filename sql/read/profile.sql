-- One pass that counts a file's rows by what became of them. A problem with no space in it is the
-- name of a rule that skips the line; any other is a reason to reject it.
SELECT
    problem,
    CASE WHEN problem IS NULL THEN day END,
    CASE WHEN problem IS NULL THEN currency END,
    problem IS NULL AND {blank_reserve},
    count(*),
    min(line),
    bool_and({numbered})
FROM {rows}
GROUP BY ALL
ORDER BY min(line);
