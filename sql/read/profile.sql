-- One pass that counts a file's rows by what became of them. A problem with no space in it is the
-- name of a rule that skips the line; any other is a reason to reject it.
SELECT
    problem,
    CASE WHEN problem IS NULL THEN day END AS day,
    CASE WHEN problem IS NULL THEN currency END AS currency,
    {reserve_currency} AS reserve_currency,
    {status} AS status,
    {unenforced_reserve} AS unenforced_reserve,
    {unreadable_price} AS unreadable_price,
    {impression_row} AS impression_row,
    count(*) AS rows,
    min(line) AS line,
    bool_and({numbered}) AS numbered
FROM {rows}
GROUP BY ALL
ORDER BY line;
