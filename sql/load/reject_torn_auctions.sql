-- Reject the rows of auctions that lie in more than one segment.
INSERT INTO rejected_rows
SELECT
    'bids',
    file,
    line,
    format(
        'the rows of auction ''{}'' disagree on its segment (''{}'' and ''{}'')',
        left(auction_id, 80), left(one, 80), left(other, 80)
    )
FROM torn_rows
ORDER BY file, line;
