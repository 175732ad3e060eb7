-- Each segment's share of the logged auctions.
CREATE OR REPLACE TABLE segment_probabilities AS
SELECT name AS segment, auctions / sum(auctions) OVER () AS probability, auctions
FROM segments
ORDER BY segments.segment;
