-- For each context in order, a code from 0 for its value in one column.
SELECT (dense_rank() OVER (ORDER BY attributes[$column]) - 1)::INT AS code
FROM logged_contexts
ORDER BY context;
