-- Mean bids and quality scores: overall, by advertiser and by segment, from one pass over the bids.
CREATE OR REPLACE TEMP TABLE bid_totals AS
SELECT
    advertiser,
    segment,
    count(*) AS bids,
    sum(bid) AS bid,
    count(quality) AS scored,
    sum(quality) AS quality
FROM bids
GROUP BY ALL;

-- Sums in parallel differ in their last bits from run to run, which single precision hides.
CREATE OR REPLACE TABLE bid_summary AS
SELECT
    (sum(bid) / sum(bids))::FLOAT::DOUBLE AS mean_bid,
    (sum(quality) / sum(scored))::FLOAT::DOUBLE AS mean_quality
FROM bid_totals;

CREATE OR REPLACE TABLE advertiser_summary AS
SELECT
    coalesce(advertisers.name, $anonymous) AS advertiser,
    sum(totals.bids)::BIGINT AS bids,
    (sum(bid) / sum(totals.bids))::FLOAT::DOUBLE AS mean_bid,
    (sum(quality) / sum(scored))::FLOAT::DOUBLE AS mean_quality,
    sum(scored)::BIGINT AS scored_bids
FROM bid_totals AS totals
LEFT JOIN advertisers USING (advertiser)
GROUP BY 1
ORDER BY 1;

CREATE OR REPLACE TABLE segment_summary AS
SELECT
    segments.name AS segment,
    sum(bids)::BIGINT AS bids,
    (sum(bid) / sum(bids))::FLOAT::DOUBLE AS mean_bid,
    (sum(quality) / sum(scored))::FLOAT::DOUBLE AS mean_quality
FROM bid_totals
JOIN segments USING (segment)
GROUP BY 1
ORDER BY 1;

DROP TABLE bid_totals;
