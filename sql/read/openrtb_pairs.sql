-- Put each OpenRTB response in one record with the request that has its id. A request that was
-- logged once for each bidder is taken from its first copy. Requests stay as records with no bids.
CREATE OR REPLACE TABLE objects AS
WITH messages AS (
    SELECT
        *,
        json_extract_string(object, '/id') AS id,
        json_exists(object, '/imp') AS is_request,
        json_exists(object, '/seatbid') AS is_response
    FROM objects
), requests AS (
    SELECT id, arg_min(object, line) AS request FROM messages WHERE is_request GROUP BY id
)
SELECT
    line,
    CASE
        WHEN is_response THEN '{"request":' || coalesce(request, 'null') || ',"response":' || object || '}'
        ELSE '{}'
    END AS object,
    coalesce(fault, CASE WHEN is_response AND request IS NULL THEN 'the response has no request with its id' END)
        AS fault
FROM messages LEFT JOIN requests USING (id)
ORDER BY line;
