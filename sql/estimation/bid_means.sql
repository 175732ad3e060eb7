-- Mean bids and quality scores: overall, by advertiser and by segment, from one pass over the bids.
-- Sums in parallel differ in their last bits from run to run, which single precision hides.
SELECT
    advertiser,  -- NULL in the rows that are not for one advertiser, as is `segment`
    segment,
    sum(bids)::BIGINT AS bids,
    (sum(bid) / sum(bids))::FLOAT::DOUBLE AS mean_bid,
    (sum(quality) / sum(scored))::FLOAT::DOUBLE AS mean_quality,
    sum(scored)::BIGINT AS scored_bids
FROM (
    SELECT
        advertiser,
        segment,
        count(*) AS bids,
        sum(bid) AS bid,
        count(quality) AS scored,
        sum(quality) AS quality
    FROM bids
    GROUP BY ALL
)
GROUP BY GROUPING SETS ((), advertiser, segment);
