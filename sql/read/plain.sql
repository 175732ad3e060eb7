-- Every line of a file in order: its values if it is plain, and otherwise its cells, to be read
-- with more care. A line that may be a total or have a rounded id is not plain.
SELECT
    CASE WHEN NOT plain THEN [{cells}] END AS cells,
    auction_id,
    advertiser,
    bid,
    quality,
    CASE WHEN plain THEN slots::UTINYINT END AS slots,
    reserve,
    reserve_missing,
    price_paid,
    price_unreadable,
    day,
    currency,
    {attributes}
FROM (
    SELECT
        *,
        problem IS NULL AND NOT says_total(first_cell) AND NOT says_total(auction_id)
            AND NOT may_be_rounded(auction_id) AND NOT price_unreadable AS plain
    FROM ({typed})
);
