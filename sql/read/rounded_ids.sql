-- The first auction id in exponent form, if none of them has kept all of its digits. One that has
-- shows that the others merely end in zeros.
SELECT min(line), arg_min(id, line)
FROM (
    -- Each part of a compound key is an id.
    SELECT line, unnest(string_split(whole, '|')) AS id
    FROM (SELECT line, {id} AS whole FROM ({cells}))
    WHERE may_be_rounded(whole)
)
WHERE may_be_rounded(id)
HAVING NOT bool_or(
    length(regexp_extract(id, '[.,](\d+)', 1)) >= try_cast(regexp_extract(id, '\d+$') AS INT)
);
