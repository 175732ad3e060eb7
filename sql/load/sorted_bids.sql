-- The one sort of the log. Names become small codes first, so that the rows it moves are narrow,
-- and nothing is NULL, so that NumPy can take the columns as they are.
SELECT
    {auction_key} AS auction_id,
    code AS advertiser,
    segment,
    bid * {rate} AS bid,
    coalesce(quality, {no_quality}) AS quality,
    slots,
    coalesce(reserve * {reserve_rate}, 'NaN') AS reserve,
    {optional}
    coalesce(day - DATE '1970-01-01', {undated})::USMALLINT AS day,
    (file << {line_bits}) + line AS place
FROM ({rows})
JOIN segment_codes USING ({attributes})
{context_join}
JOIN advertiser_codes USING (advertiser)
ORDER BY 1, 2;
