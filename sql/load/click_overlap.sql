-- How many dated cells of the click report come from more than one file.
SELECT count(*)
FROM (SELECT 1 FROM ({rows}) WHERE day IS NOT NULL GROUP BY {columns}, slot, day HAVING min(file) < max(file));
