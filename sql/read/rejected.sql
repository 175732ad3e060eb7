-- The rows that cannot be used, each with the cell at fault.
SELECT
    line,
    problem || coalesce(
        ' (''' || nullif(left(CASE split_part(problem, ' ', 1) {quoted} END, 60), '') || ''')', ''
    ) AS reason
FROM typed
WHERE contains(problem, ' ')
ORDER BY line;
