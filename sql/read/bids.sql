-- Type each row of a bids file, and say what is wrong with it. A problem starts with the name of
-- the column at fault, whose cell is then quoted to the user. One with no space in it names a rule
-- that leaves the row out.
SELECT
    * REPLACE ({ranking_quality} AS quality),
    {converted_bid} AS bid,
    -- A bid below the reserve is kept. This one lost to a floor that the log does not show.
    {has_status} AND standing = 'below_floor' AND reserve_currency IS NULL
        AND {converted_bid} >= coalesce(reserve, 0) AS lost_to_hidden_floor,
    CASE
        WHEN fault IS NOT NULL THEN fault
        WHEN {id_is_total} THEN 'total_row'
        WHEN {auction_id_missing} THEN 'auction_id is missing'
        WHEN bid_cell IS NULL THEN 'bid is empty'
        WHEN written_bid IS NULL OR isnan(written_bid) THEN 'bid is not a number'
        WHEN written_bid < 0 THEN 'bid is negative'
        WHEN written_bid > {max_amount} THEN 'bid is too large to be real'
        WHEN sign_contradicts(bid_sign, upper(currency)) THEN 'bid is not in the currency of its row'
        WHEN {has_bid_type} AND price_basis(bid_type_cell) IS NULL THEN 'bid_type is neither CPC nor CPM'
        WHEN {has_quality} AND quality_cell IS NULL THEN 'quality is empty'
        WHEN {has_quality} AND NOT coalesce(quality > 0 AND quality <= {max_amount}, false)
            THEN 'quality is not a positive number'
        WHEN {converts} AND quality > 1 THEN 'quality is over 1, and so is not a click rate'
        WHEN slots IS NULL OR slots < 1 OR slots <> floor(slots) OR NOT isfinite(slots)
            THEN 'slots is not a whole number from 1 up'
        WHEN slots > {max_slots} THEN 'slots is over the limit of {max_slots}'
        WHEN NOT reserve_missing AND (reserve IS NULL OR isnan(reserve)) THEN 'reserve is not a number'
        WHEN reserve < 0 THEN 'reserve is negative'
        WHEN reserve > {max_amount} THEN 'reserve is too large to be real'
        WHEN {has_reserve_currency} AND sign_contradicts(reserve_sign, upper(reserve_currency))
            THEN 'reserve is not in the currency of its row'
        WHEN NOT time_missing AND (day IS NULL OR day NOT BETWEEN DATE '1990-01-01' AND DATE '2099-12-31')
            THEN 'time is not a date'
        WHEN lost_to_hidden_floor THEN 'never_competed'
    END AS problem,
    CASE WHEN standing IN ('never_competed', 'unknown') OR lost_to_hidden_floor
        THEN left(status_cell, 60) END AS noted_status,
    -- A price is extra evidence, so one that cannot be read costs its row nothing else.
    NOT {price_paid_missing} AND price_paid IS NULL AS price_unreadable
FROM (
    SELECT
        *,
        -- NULL where the reserve is in the currency of its bid, or is zero in any.
        CASE WHEN {may_have_own_currency} AND reserve > 0 THEN nullif(
            coalesce(
                nullif({reserve_currency}, ''),
                CASE WHEN bid_sign <> reserve_sign OR currency = ''
                    OR sign_contradicts(reserve_sign, upper(currency)) THEN reserve_sign END,
                {header_reserve_currency}
            ),
            currency
        ) END AS reserve_currency,
        CASE WHEN {has_price_paid} AND {converted_price} BETWEEN 0 AND {max_amount}
            AND coalesce(price_sign = bid_sign, true) AND NOT sign_contradicts(price_sign, upper(currency))
            THEN {converted_price} END AS price_paid
    FROM (
        SELECT
            *,
            {auction_id} AS auction_id,
            {advertiser} AS advertiser,
            {ad} AS ad,
            try_cast(shown_slot_cell AS UTINYINT)::INT + 1 - {first_slot} AS shown_slot,
            {bid} AS written_bid,
            {quality} AS quality,
            CASE WHEN {has_slots} THEN {slots} ELSE 1 END AS slots,
            {has_reserve_enforced} AND coalesce(NOT is_on(reserve_enforced_cell), false) AS unenforced,
            -- An empty reserve is unknown. Other rows of its auction may give it.
            CASE WHEN NOT {has_reserve} OR unenforced THEN 0 WHEN NOT {reserve_missing} THEN {reserve} END
                AS reserve,
            {price_paid} AS written_price,
            {day} AS day,
            {time_missing} AS time_missing,
            {reserve_missing} AS reserve_missing,
            {bid_sign} AS bid_sign,
            {reserve_sign} AS reserve_sign,
            coalesce({price_paid_sign}, {header_price_currency}) AS price_sign,
            coalesce(nullif({currency}, ''), {bid_sign}, {header_currency}) AS currency
        FROM ({cells})
    )
);
