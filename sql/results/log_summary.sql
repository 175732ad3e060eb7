-- One row about the loaded logs. The casts give a type to what undated logs leave empty.
CREATE OR REPLACE TABLE log_summary AS
SELECT
    $fingerprint AS fingerprint,
    $auctions::BIGINT AS auctions,
    $bids::BIGINT AS bids,
    $segments::BIGINT AS segments,
    $advertisers::BIGINT AS advertisers,
    $most_slots::BIGINT AS most_slots,
    $first_day::DATE AS first_day,
    $last_day::DATE AS last_day,
    $impressions::BIGINT AS impressions,
    $clicks::BIGINT AS clicks,
    $currency::VARCHAR AS currency,
    $rejected_rows::BIGINT AS rejected_rows,
    $synthetic AS synthetic,
    $per_thousand AS per_thousand;  -- bids are CPM, so other money is for a thousand auctions
