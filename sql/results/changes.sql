-- What moving from $baseline to $mechanism does to each {unit}. A change from zero has no ratio.
SELECT
    {unit},
    later.mechanism,
    earlier.mechanism AS baseline,
    earlier.spend AS spend_before,
    later.spend AS spend_after,
    later.spend / nullif(earlier.spend, 0) - 1 AS spend_change,
    earlier.clicks AS clicks_before,
    later.clicks AS clicks_after,
    later.clicks / nullif(earlier.clicks, 0) - 1 AS clicks_change,
    earlier.utility AS utility_before,
    later.utility AS utility_after,
    (later.utility - earlier.utility) / nullif(abs(earlier.utility), 0) AS utility_change
FROM {unit}_outcomes AS earlier
JOIN {unit}_outcomes AS later USING ({unit})
WHERE earlier.mechanism = $baseline AND later.mechanism = $mechanism
ORDER BY spend_after - spend_before DESC, {unit};
