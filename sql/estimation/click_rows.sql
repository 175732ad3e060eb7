-- The click report in codes. Bidders keep theirs, and its other advertisers are numbered after them.
SELECT
    coalesce(
        advertiser,
        (SELECT count(*) FROM advertisers) + code
    )::INT AS advertiser,
    slot,
    coalesce(list_position($audiences::VARCHAR[], click_segment) - 1, 0)::INT AS audience,
    coalesce(day - DATE '1970-01-01', -1)::INT AS day,
    impressions,
    clicks
FROM clicks
LEFT JOIN (
    SELECT name, row_number() OVER (ORDER BY name) - 1 AS code
    FROM (SELECT DISTINCT name FROM clicks WHERE advertiser IS NULL)
) USING (name)
ORDER BY ALL;
