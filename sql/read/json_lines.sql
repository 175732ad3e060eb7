-- One row for each line of a JSON Lines file. Reading it as text keeps the line numbers, and lets
-- one bad line be rejected by itself. Blank lines and comments hold no row.
CREATE OR REPLACE TABLE objects AS
SELECT
    ordinality AS line,
    object,
    CASE WHEN NOT (json_valid(object) AND starts_with(ltrim(object, ' ' || chr(9)), {opener}))
        THEN 'the line is not a JSON object' END AS fault
FROM read_csv(
    {path}, auto_detect = false, header = false, columns = {{object: 'VARCHAR'}}, delim = chr(26),
    quote = '', escape = '', compression = 'none', hive_partitioning = false,
    max_line_size = {max_record} + 2, buffer_size = 2 * {max_record}
) WITH ORDINALITY
WHERE NOT regexp_full_match(object, '\s*((```|#|//).*)?');
