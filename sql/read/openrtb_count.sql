-- How many records are an OpenRTB request by itself, and how many a response by itself.
SELECT count(*) FILTER (has[1] AND NOT has[2]), count(*) FILTER (has[2] AND NOT has[1])
FROM (
    SELECT json_exists(object, ['/imp', '/seatbid']) AS has
    FROM objects
    WHERE contains(object, '"imp"') OR contains(object, '"seatbid"')
);
