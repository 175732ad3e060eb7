-- Give segments and advertisers their final codes. Each list has an entry for every old code, and
-- that of advertisers starts at -1.
INSERT INTO auctions SELECT * REPLACE (($segments::INT[])[segment + 1] AS segment) FROM _auctions;
INSERT INTO bids
SELECT * REPLACE (
    ($segments::INT[])[segment + 1] AS segment, ($advertisers::INT[])[advertiser + 2] AS advertiser
)
FROM _bids;
DROP TABLE _auctions;
DROP TABLE _bids;
