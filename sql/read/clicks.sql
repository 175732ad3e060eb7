-- Type each row of a click report, and say what is wrong with it. A problem starts with the name
-- of the column at fault, whose cell is then quoted to the user.
SELECT
    *,
    CASE
        WHEN fault IS NOT NULL THEN fault
        -- Nothing was shown, so the row has no slot to be wrong about.
        WHEN impressions = 0 AND clicks = 0 AND tidy(advertiser) IS NOT NULL THEN 'no_impressions'
        WHEN unless_null(tidy(advertiser)) = '' THEN 'advertiser is empty'
        WHEN slot = 0 THEN 'slot is 0 (if that is the top slot, set first_slot = 0)'
        WHEN slot IS NULL OR slot < 1 OR slot <> floor(slot) OR NOT isfinite(slot)
            THEN 'slot is not a whole number from 1 up'
        WHEN slot > {max_slots} THEN 'slot is over the limit of {max_slots}'
        WHEN NOT coalesce(abs(impressions) <= {max_amount} AND impressions = floor(impressions), false)
            THEN 'impressions is not a whole number from 0 up'
        WHEN NOT coalesce(abs(clicks) <= {max_amount} AND clicks = floor(clicks), false)
            THEN 'clicks is not a whole number from 0 up'
        -- A correction is judged later, with the rows that it corrects. A log of impressions has none.
        WHEN clicks < 0 AND NOT {has_impressions} THEN 'clicks is not a whole number from 0 up'
        WHEN clicks > impressions AND impressions > 0 THEN 'clicks are more than the impressions'
        WHEN NOT day_missing AND (day IS NULL OR day NOT BETWEEN DATE '1990-01-01' AND DATE '2099-12-31')
            THEN 'day is not a date'
    END AS problem
FROM (
    SELECT
        *,
        {advertiser} AS advertiser,
        {slot} + 1 - {first_slot} AS slot,
        -- Ad platforms print a dash for a count of nothing.
        CASE
            WHEN NOT {has_impressions} THEN 1  -- a log, with a row for each impression
            WHEN is_dash(impressions_cell::VARCHAR) THEN 0
            ELSE {impressions}
        END AS impressions,
        CASE
            WHEN is_dash(clicks_cell::VARCHAR) THEN 0
            ELSE coalesce({clicks}, flag_count(clicks_cell::VARCHAR))
        END AS clicks,
        {day} AS day,
        {day_missing} AS day_missing,
        '' AS currency,
        {record_id} AS record_id,
        CASE WHEN {has_impressions} THEN hash(all_cells) END AS row_hash
    FROM ({cells})
);
