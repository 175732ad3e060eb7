-- What $assets rest on that does not belong with the rest, and why.
WITH needed AS (SELECT DISTINCT ancestor AS asset FROM ancestors WHERE asset IN $assets)
SELECT
    needed.asset,
    CASE
        WHEN steps.asset IS NULL THEN 'did not finish'
        WHEN steps.settings_fingerprint <> $settings THEN 'was made with other settings'
        WHEN EXISTS (
            FROM pipeline_steps AS parent
            WHERE parent.asset IN steps.upstream AND parent.position > steps.position
        ) THEN 'is older than what it was made from'
    END AS reason
FROM needed LEFT JOIN pipeline_steps AS steps USING (asset)
WHERE reason IS NOT NULL
ORDER BY steps.position;
