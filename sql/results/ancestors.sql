-- Each made asset with everything that it rests on, itself included.
CREATE OR REPLACE TEMPORARY VIEW ancestors AS
WITH RECURSIVE pairs (asset, ancestor) AS (
    SELECT asset, asset FROM pipeline_steps
    UNION
    SELECT pairs.asset, unnest(steps.upstream)
    FROM pairs JOIN pipeline_steps AS steps ON steps.asset = pairs.ancestor
)
FROM pairs;
