-- The first auction id in exponent form, if none of them has kept all of its digits. One that has
-- shows that the others merely end in zeros.
SELECT min(line), arg_min(id, line)
FROM (SELECT line, {id} AS id FROM ({cells}))
WHERE contains(id, '+') AND regexp_full_match(id, '\d([.,]\d+)?[eE]\+\d{{1,3}}')
HAVING NOT bool_or(
    length(regexp_extract(id, '[.,](\d+)', 1)) >= try_cast(regexp_extract(id, '\d+$') AS INT)
);
