-- The rows of the click reports, with their tidied names. `problem` will hold the rule or the
-- reason that keeps a row out.
CREATE OR REPLACE TEMP TABLE click_rows AS
SELECT
    file, line, name, slot, day, click_segment, impressions, clicks, record_id, row_hash,
    NULL::VARCHAR AS problem
FROM ({rows}) JOIN click_names USING ({columns});

-- A record that was delivered again has the id and the values of an earlier one.
UPDATE click_rows SET problem = 'repeated_record' WHERE rowid IN (
    SELECT rowid
    FROM click_rows
    WHERE record_id <> ''
    QUALIFY row_number() OVER (
        PARTITION BY record_id, name, slot, day, click_segment, impressions, clicks ORDER BY file, line
    ) > 1
);

-- A name that the bids do not have, with just as many impressions and clicks as all the others
-- together, is their total in some language.
UPDATE click_rows SET problem = 'total_row' WHERE problem IS NULL AND name IN (
    SELECT name
    FROM click_rows
    WHERE problem IS NULL
    GROUP BY name
    QUALIFY 2 * sum(impressions) = sum(sum(impressions)) OVER () AND 2 * sum(clicks) = sum(sum(clicks)) OVER ()
        AND count(*) OVER () > 2 AND name NOT IN (SELECT name FROM advertisers)
        AND bool_or(name IN (SELECT name FROM advertisers)) OVER ()
);

-- A correction takes counts back, or adds clicks that came late. It needs rows to correct.
UPDATE click_rows AS correction SET problem = CASE
    WHEN net.impressions < 0 THEN 'impressions is not a whole number from 0 up'
    WHEN net.clicks < 0 THEN 'clicks is not a whole number from 0 up'
    ELSE 'clicks are more than the impressions'
END || ', even with the other rows of its advertiser, slot and day'
FROM (
    SELECT name, slot, day, click_segment, sum(impressions) AS impressions, sum(clicks) AS clicks
    FROM click_rows
    WHERE problem IS NULL
    GROUP BY ALL
) AS net
WHERE problem IS NULL AND (correction.impressions <= 0 OR correction.clicks < 0)
    AND net.clicks NOT BETWEEN 0 AND net.impressions
    AND net.name = correction.name AND net.slot = correction.slot
    AND net.day IS NOT DISTINCT FROM correction.day
    AND net.click_segment IS NOT DISTINCT FROM correction.click_segment;
