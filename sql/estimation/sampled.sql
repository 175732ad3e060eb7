-- A share of the auctions or of their bids. Multiples of the golden ratio spread it evenly.
SELECT {columns}
FROM {table}
WHERE ((auction + $offset) * 2654435761 & 4294967295) < $share * 4294967296;
