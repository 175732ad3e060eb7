-- Each different shape of record, which is its keys and lists with types in place of values.
SELECT json_structure(value)::VARCHAR AS shape, min(line) AS first_line
FROM ({values})
WHERE value IS NOT NULL
GROUP BY shape
ORDER BY first_line;
