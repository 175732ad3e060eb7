-- The distribution over logged auctions of a count: bidders or slots.
CREATE OR REPLACE TABLE {table} AS
SELECT {column}, count(*) / sum(count(*)) OVER () AS probability, count(*) AS auctions
FROM auctions
GROUP BY {column}
ORDER BY {column};
