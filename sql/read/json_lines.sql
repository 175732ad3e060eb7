-- One row for each line of a JSON Lines file. Reading it as text keeps the line numbers, and lets
-- one bad line be rejected by itself. Blank lines and comments hold no row.
CREATE OR REPLACE TABLE objects AS
SELECT line, CASE WHEN object IS NULL THEN 'the line is not a JSON object' END AS fault, object
FROM (
    SELECT
        ordinality AS line,
        CASE WHEN json_valid(text) AND starts_with(ltrim(text, ' ' || chr(9)), {opener}) THEN text END AS object
    FROM read_csv(
        {path}, auto_detect = false, header = false, columns = {{text: 'VARCHAR'}}, delim = chr(26),
        quote = '', escape = '', compression = 'none', hive_partitioning = false,
        max_line_size = {max_record} + 2, buffer_size = 2 * {max_record}
    ) WITH ORDINALITY
    WHERE NOT regexp_full_match(text, '\s*((```|#|//).*)?')
);
