-- The files' leading rows, with the auction that each is stored in. One line of nested records may
-- hold several auctions, so ids must match too. A stored key may start with a day or a file.
SELECT auction, leading_rows.*
FROM leading_rows JOIN (SELECT DISTINCT * FROM stored_rows) USING (file, line)
WHERE key = auction_id OR ends_with(key, ' ' || auction_id)
ORDER BY auction;
