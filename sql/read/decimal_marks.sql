-- How many cells show each decimal mark, and the first that does. Whole numbers count only among
-- the bids, where they make 1.234 look like a thousand.
SELECT mark, count(*), min(line), arg_min(cell, line)
FROM (
    SELECT *, mark_shown(cell) AS mark
    FROM (SELECT line, unnest([{numbers}], recursive := true) FROM ({cells}) WHERE fault IS NULL)
    WHERE cell IS NOT NULL
)
WHERE mark <> 'none' OR (mark = 'none' AND is_bid)
GROUP BY mark;
