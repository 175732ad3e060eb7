-- A row for each segment: how its pooled estimate was fitted, and its pieces in their stored order.
FROM valuation_fits
JOIN (
    SELECT
        segment,
        list(lower ORDER BY rowid) AS lower,
        list(upper ORDER BY rowid) AS upper,
        list(mass ORDER BY rowid) AS mass
    FROM valuation_distributions
    GROUP BY segment
) USING (segment);
