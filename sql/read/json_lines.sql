-- One row for each line of a JSON Lines file. Reading it as text keeps the line numbers, and lets
-- one bad line be rejected by itself. Blank lines and comments hold no row.
CREATE OR REPLACE TABLE objects AS
SELECT
    ordinality AS line,
    object,
    CASE WHEN json_valid(object) THEN starts_with(ltrim(object, ' ' || chr(9)), '{{') ELSE false END AS valid
FROM read_csv(
    {path}, auto_detect = false, header = false, columns = {{object: 'VARCHAR'}}, delim = chr(26),
    quote = '', escape = '', compression = 'none', hive_partitioning = false
) WITH ORDINALITY
WHERE NOT regexp_full_match(object, '\s*((```|#|//).*)?');
