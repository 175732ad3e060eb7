-- The range of each number as it was read, where a wrong unit or column shows at a glance.
SELECT 'bid' AS "column", min(bid) AS least, avg(bid) AS mean, max(bid) AS most FROM bids
UNION ALL
SELECT 'quality', min(quality), avg(quality), max(quality) FROM bids HAVING count(quality) > 0
UNION ALL
SELECT 'reserve', min(reserve), avg(reserve), max(reserve) FROM auctions
UNION ALL
SELECT 'price_paid', min(price_paid), avg(price_paid), max(price_paid) FROM bids
WHERE price_paid > 0 HAVING count(*) > 0
UNION ALL
SELECT 'slots', min(slots), avg(slots), max(slots) FROM auctions
UNION ALL
SELECT 'bidders', min(bidders), avg(bidders), max(bidders) FROM auctions;
