-- The commonest spellings of days, each with its first line. Unix times and blanks give NULL.
SELECT day_part(moment) AS spelling, min(line) AS first_line
FROM (SELECT line, respelled({column}_cell) AS moment FROM ({cells}) WHERE fault IS NULL)
GROUP BY spelling
ORDER BY count(*) DESC, first_line
LIMIT {most};
