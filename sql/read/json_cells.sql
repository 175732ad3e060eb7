-- The wanted keys of each object, as text.
CREATE OR REPLACE TABLE raw AS
SELECT line, CASE WHEN NOT valid THEN 'the line is not a JSON object' END AS fault, {cells}
FROM (
    SELECT line, valid, CASE WHEN valid THEN json_extract_string(object, [{pointers}]) END AS cells
    FROM objects
);
DROP TABLE objects;
