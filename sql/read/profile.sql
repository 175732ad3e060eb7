-- One pass that counts a file's rows by what became of them. A problem with no space in it is the
-- name of a rule that skips the line; any other is a reason to reject it.
SELECT
    problem,
    CASE WHEN problem IS NULL THEN day END,
    CASE WHEN problem IS NULL THEN currency END,
    CASE WHEN problem IS NULL THEN {blank_reserve} END,
    CASE WHEN problem IS NULL THEN {unreadable_price} END,
    count(*),
    min(line),
    bool_and({numbered})
FROM {rows}
GROUP BY ALL
ORDER BY min(line);
