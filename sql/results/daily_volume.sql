-- Traffic on each day of the window.
SELECT day, count(*) AS auctions, sum(bidders)::BIGINT AS bids
FROM auctions
WHERE day IS NOT NULL
GROUP BY day
ORDER BY day;
