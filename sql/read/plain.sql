-- Every line of a file in order: its values if it is plain, and otherwise its cells, to be read
-- with more care. A line that may be a total or have a rounded id is not plain. One that a filter
-- or its status leaves out is, and has that rule as its problem.
SELECT
    CASE WHEN NOT plain THEN [{cells}] END AS cells,
    auction_id,
    advertiser,
    bid,
    quality,
    CASE WHEN plain AND problem IS NULL THEN slots::UTINYINT END AS slots,
    reserve,
    day,
    currency,
    {optional}
    {attributes}
FROM (
    SELECT
        *,
        NOT says_total(first_cell) AND CASE
            WHEN problem IS NULL
                THEN NOT may_be_rounded(auction_id) AND NOT price_unreadable
            ELSE problem IN ('filtered_out', 'never_competed')
        END AS plain
    FROM ({typed})
);
