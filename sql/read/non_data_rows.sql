-- Tell the lines that were never data from data that is wrong, and mark them by their rule.
-- A row that says "Total" may belong to an advertiser of that name, so it is a total only if it
-- is no good as data, has the word in place of its key, or adds up the other rows: by itself, or
-- together with the totals of other slots or days, which a grand total would count twice.
WITH sums AS (
    SELECT
        sum({amount}) FILTER (NOT ({says_total})) AS data,
        sum({amount}) FILTER ({says_total}) AS totals
    FROM typed
    WHERE problem IS NULL
    HAVING count(*) FILTER (NOT ({says_total})) > 1
)
UPDATE typed SET problem = 'total_row'
WHERE ({says_total}) AND (
    problem IS NOT NULL
    OR {key_says_total}
    OR (
        SELECT least(abs(data - typed.{amount}), abs(data - totals), abs(data - totals / 2)) <= 0.005 + 1e-9 * data
        FROM sums
    )
);

UPDATE typed SET problem = CASE
    WHEN {rest_blank} AND tidy(first_cell) IS NULL AND fault IS DISTINCT FROM 'the line is not a JSON object'
        THEN 'blank_row'
    WHEN lower({amount}_cell) = lower({amount_header}) THEN 'repeated_header'
    WHEN line = {below_header} AND is_unit({amount}_cell) AND tidy({key}_cell::VARCHAR) IS NULL THEN 'units_row'
    WHEN is_prose(first_cell) AND ({rest_blank} OR (fault = {too_few} AND {amount} IS NULL
        AND regexp_matches(first_cell, '(?i)^\s*([©#*]|\(c\)|copyright|generated|exported|downloaded|source:|note)')))
        THEN 'note_line'
    ELSE problem
END
WHERE problem IS NOT NULL AND problem NOT IN ('total_row', 'no_bids');
