-- Give contexts their final codes.
INSERT INTO auctions
SELECT _auctions.* REPLACE (final AS context)
FROM _auctions JOIN final_contexts USING (context)
ORDER BY auction;
DROP TABLE _auctions;
DROP TABLE final_contexts;
