-- Each mechanism's revenue, and its uplift over today's auction.
SELECT metrics.mechanism, revenue, revenue_se, advertiser_welfare, uplift, uplift_se
FROM counterfactual_metrics AS metrics
LEFT JOIN uplifts
    ON uplifts.mechanism = metrics.mechanism AND baseline = (SELECT today FROM simulation)
ORDER BY metrics.rowid;
