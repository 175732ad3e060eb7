-- The size and span of the loaded logs.
SELECT
    count(*) AS auctions,
    coalesce(sum(bidders), 0) AS bids,
    (SELECT count(*) FROM segments) AS segments,
    (SELECT count(*) FROM advertisers) AS advertisers,
    max(slots) AS most_slots,
    min(day) AS first_day,
    max(day) AS last_day,
    (SELECT coalesce(sum(impressions), 0) FROM clicks) AS impressions,
    (SELECT coalesce(sum(clicks), 0) FROM clicks) AS clicks,
    (SELECT count(*) FROM rejected_rows) AS rejected_rows
FROM auctions;
