-- An empty table for the clean auctions, which are stored in order. Choosing a compression for the
-- wide columns would take longer than sorting the log.
CREATE OR REPLACE TABLE auctions (
    auction BIGINT,
    auction_id VARCHAR USING COMPRESSION uncompressed,
    segment INTEGER,
    slots INTEGER,
    reserve DOUBLE USING COMPRESSION rle,
    day DATE,
    bidders INTEGER,
    context INTEGER DEFAULT 0 USING COMPRESSION bitpacking
);
