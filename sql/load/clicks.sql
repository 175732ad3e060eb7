-- Add up the click reports, and tie their advertisers and segments to those of the bids.
INSERT INTO clicks BY NAME
SELECT report.*, advertisers.advertiser, segments.segment
FROM (
    SELECT name, slot, day, click_segment, sum(impressions) AS impressions, sum(clicks) AS clicks
    FROM click_rows
    WHERE problem IS NULL
    GROUP BY ALL
    HAVING sum(impressions) > 0
) AS report
LEFT JOIN advertisers USING (name)
LEFT JOIN segments ON {has_whole_segments} AND segments.name = report.click_segment
ORDER BY report.name, report.click_segment, day, slot;
