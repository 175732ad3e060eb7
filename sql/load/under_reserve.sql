-- Where there is a reserve: its mean, and in the first such auctions the share of bids under it.
SELECT (SELECT avg(reserve) FROM auctions WHERE reserve > 0), avg((bid < reserve)::INT)
FROM (SELECT auction, reserve FROM auctions WHERE reserve > 0 LIMIT 50000) JOIN bids USING (auction);
