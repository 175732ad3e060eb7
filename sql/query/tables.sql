-- Each published table with its size and columns.
SELECT
    table_name AS "table",
    any_value(estimated_size) AS rows,
    string_agg(column_name, ', ' ORDER BY column_index) AS columns
FROM duckdb_tables()
JOIN (SELECT table_oid, column_name, column_index FROM duckdb_columns()) USING (table_oid)
WHERE database_name = current_database() AND schema_name = 'main'
GROUP BY table_name
ORDER BY table_name;
