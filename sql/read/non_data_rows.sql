-- Tell the lines that were never data from data that is wrong, and mark them by their rule.
-- A row that says "Total" may belong to an advertiser of that name. So without adding up others,
-- it is a total only if it is no good as data, or has a heading in place of its key.
UPDATE typed SET problem = 'total_row'
WHERE (problem IS NOT NULL AND ({says_total})) OR (says_total({key}::VARCHAR) AND contains({key}::VARCHAR, ':'));

UPDATE typed SET problem = CASE
    WHEN {rest_blank} AND tidy(first_cell) IS NULL AND fault IS DISTINCT FROM 'the line is not a JSON object'
        THEN 'blank_row'
    WHEN lower({amount_cell}) = lower({amount_header}) THEN 'repeated_header'
    WHEN line = {below_header} AND (is_type({amount_cell}) OR is_unit({amount_cell}) AND tidy({key}_cell::VARCHAR) IS NULL)
        THEN 'units_row'
    WHEN is_prose(first_cell) AND ({rest_blank} OR (fault = {too_few} AND {amount} IS NULL
        AND regexp_matches(first_cell, '(?i)^\s*([©#*]|\(c\)|copyright|generated|exported|downloaded|source:|note)')))
        THEN 'note_line'
    ELSE problem
END
WHERE problem IS NOT NULL AND problem NOT IN ('total_row', 'no_bids');
