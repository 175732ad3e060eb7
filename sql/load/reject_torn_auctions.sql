-- Reject the rows of auctions that lie in more than one segment, or more than one context.
INSERT INTO rejected_rows
SELECT
    'bids',
    file,
    line,
    format(
        'the rows of auction ''{}'' disagree on its {} (''{}'' and ''{}'')',
        left(auction_id, 80), subject, left(one, 80), left(other, 80)
    )
FROM torn_rows
ORDER BY file, line;
