-- The first rejected row for each of the three commonest reasons, whatever cell each one quotes.
SELECT unnest(min({file: file, line: line, reason: reason}))
FROM rejected_rows
WHERE kind = $kind AND list_contains($files, file)
GROUP BY split_part(reason, '''', 1)
ORDER BY count(*) DESC, min((file, line))
LIMIT 3;
