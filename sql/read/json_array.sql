-- One row for each item of a JSON array. An item's line is its number from 1.
CREATE OR REPLACE TABLE objects AS
SELECT ordinality AS line, json::VARCHAR AS object, json_type(json) = 'OBJECT' AS valid
FROM read_json_objects({path}, format = 'array', compression = 'uncompressed', hive_partitioning = false)
WITH ORDINALITY;
