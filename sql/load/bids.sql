-- An empty table for the clean bids, which are stored in order of auction. Compressions are named,
-- as choosing them would take longer than sorting the log.
CREATE OR REPLACE TABLE bids (
    auction BIGINT USING COMPRESSION bitpacking,
    segment INTEGER USING COMPRESSION bitpacking,
    advertiser INTEGER USING COMPRESSION bitpacking,  -- -1 when anonymous
    bid DOUBLE USING COMPRESSION uncompressed,
    quality DOUBLE USING COMPRESSION uncompressed,
    price_paid DOUBLE  -- NULL where the log gives none
);
