-- Split a regular text file. Every cell stays text, since guessing types loses digits.
-- No cell equals nullstr, so NULL can only be the padding of a short row.
SELECT
    {line} AS line,
    CASE
        WHEN {last} IS NULL THEN {too_few}
        WHEN {beyond} IS NOT NULL THEN CASE WHEN trim({beyond}) <> '' THEN {too_many} END
    END AS fault,
    {wanted}
FROM read_csv(
    {path}, auto_detect = false, header = false, skip = {skip}, columns = {{{columns}}},
    delim = {separator}, quote = '"', escape = '"', strict_mode = true, null_padding = true,
    nullstr = chr(26), max_line_size = {max_line}, compression = 'none', hive_partitioning = false
) {numbering};
