-- Format 1: the cleaned logs, and the account of how they were read.
CREATE SCHEMA meta;
CREATE TABLE meta.format (version INTEGER NOT NULL, applied_at TIMESTAMP DEFAULT now());
-- The fingerprint and summary of the load that filled the tables below.
CREATE TABLE meta.load (fingerprint VARCHAR, summary JSON);

CREATE TABLE segments (
    segment INTEGER,
    name VARCHAR,
    attributes MAP(VARCHAR, VARCHAR),
    click_segment VARCHAR,  -- its name over the attributes that the click report has
    auctions BIGINT
);
CREATE TABLE advertisers (advertiser INTEGER, name VARCHAR, bids BIGINT);

-- Both are stored in order of auction. Choosing a compression for the wide columns would take
-- longer than sorting the log.
CREATE TABLE auctions (
    auction BIGINT,
    auction_id VARCHAR USING COMPRESSION uncompressed,
    segment INTEGER,
    slots INTEGER,
    reserve DOUBLE USING COMPRESSION rle,
    day DATE,
    bidders INTEGER
);
CREATE TABLE bids (
    auction BIGINT USING COMPRESSION bitpacking,
    segment INTEGER USING COMPRESSION bitpacking,
    advertiser INTEGER USING COMPRESSION bitpacking,  -- -1 when anonymous
    bid DOUBLE USING COMPRESSION uncompressed,
    quality DOUBLE USING COMPRESSION uncompressed
);

CREATE TABLE clicks (
    name VARCHAR,
    advertiser INTEGER,  -- NULL for one that never bids
    slot INTEGER,
    impressions BIGINT,
    clicks BIGINT,
    day DATE,
    segment INTEGER,
    click_segment VARCHAR
);

CREATE TABLE source_files (
    kind VARCHAR,
    file VARCHAR,
    sha256 VARCHAR,
    bytes BIGINT,
    format VARCHAR,
    rows BIGINT,
    first_day DATE,
    last_day DATE,
    status VARCHAR,
    columns MAP(VARCHAR, VARCHAR)
);
CREATE TABLE rejected_rows (kind VARCHAR, file VARCHAR, line BIGINT, reason VARCHAR);
CREATE TABLE input_rules (
    kind VARCHAR,
    rule VARCHAR,
    rows BIGINT,
    dropped BOOLEAN,
    description VARCHAR,
    file VARCHAR,  -- where it first applied
    line BIGINT
);
CREATE TABLE input_warnings (warning VARCHAR);
