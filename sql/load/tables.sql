-- Empty tables for the cleaned logs and the account of how they were read. Each load starts anew.
CREATE OR REPLACE TABLE segments (
    segment INTEGER,
    name VARCHAR,
    attributes MAP(VARCHAR, VARCHAR),
    click_segment VARCHAR,  -- its name over the attributes that the click report has
    auctions BIGINT
);
CREATE OR REPLACE TABLE logged_contexts (
    context INTEGER,
    name VARCHAR,
    attributes MAP(VARCHAR, VARCHAR),
    auctions BIGINT
);
-- Columns of the bids that have no role, each with a code for its value in some of the auctions.
CREATE OR REPLACE TABLE _other_columns (name VARCHAR, auction BIGINT, code INTEGER);
CREATE OR REPLACE TABLE advertisers (advertiser INTEGER, name VARCHAR, bids BIGINT);

CREATE OR REPLACE TABLE clicks (
    name VARCHAR,
    advertiser INTEGER,  -- NULL for one that never bids
    slot INTEGER,
    impressions BIGINT,
    clicks BIGINT,
    day DATE,
    segment INTEGER,
    click_segment VARCHAR
);

CREATE OR REPLACE TABLE source_files (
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
CREATE OR REPLACE TABLE rejected_rows (kind VARCHAR, file VARCHAR, line BIGINT, reason VARCHAR);
CREATE OR REPLACE TABLE input_rules (
    kind VARCHAR,
    rule VARCHAR,
    rows BIGINT,
    dropped BOOLEAN,
    description VARCHAR,
    file VARCHAR,  -- where it first applied
    line BIGINT
);
CREATE OR REPLACE TABLE input_warnings (warning VARCHAR);
