-- One row for each record of a JSON array, or of a file whose records are spread over lines.
-- A record's line is its number from 1.
CREATE OR REPLACE TABLE objects AS
SELECT
    ordinality AS line,
    CASE WHEN json_type(json) <> 'OBJECT' THEN 'the line is not a JSON object' END AS fault,
    CASE WHEN json_type(json) = 'OBJECT' THEN json::VARCHAR END AS object
FROM read_json_objects(
    {path}, format = {layout}, maximum_object_size = {max_record},
    compression = 'uncompressed', hive_partitioning = false
) WITH ORDINALITY;
