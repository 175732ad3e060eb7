-- Empty tables for the clean bids, which are stored in order of auction. Choosing a compression for
-- the wide columns would take longer than sorting the log.
CREATE OR REPLACE TABLE auctions (
    auction BIGINT,
    auction_id VARCHAR USING COMPRESSION uncompressed,
    segment INTEGER,
    slots INTEGER,
    reserve DOUBLE USING COMPRESSION rle,
    day DATE,
    bidders INTEGER
);
CREATE OR REPLACE TABLE bids (
    auction BIGINT USING COMPRESSION bitpacking,
    segment INTEGER USING COMPRESSION bitpacking,
    advertiser INTEGER USING COMPRESSION bitpacking,  -- -1 when anonymous
    bid DOUBLE USING COMPRESSION uncompressed,
    quality DOUBLE USING COMPRESSION uncompressed,
    price_paid DOUBLE  -- NULL where the log gives none
);
