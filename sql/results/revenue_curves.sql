-- An advertiser's curve is that of its prior, times its scale.
CREATE OR REPLACE TABLE revenue_curves AS
SELECT
    members.advertiser,
    points.caps,
    points.q,
    points.revenue * members.scale AS revenue,
    fits.mlflow_run_id,
    curve
FROM curve_members AS members
JOIN curve_points AS points USING (curve)
JOIN curve_fits AS fits USING (curve)
ORDER BY members.advertiser, points.caps, points.q;
