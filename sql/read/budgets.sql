-- Type each row of a table of budgets, and say what is wrong with it. A problem starts with the
-- name of the column at fault, whose cell is then quoted to the user.
SELECT
    *,
    CASE
        WHEN fault IS NOT NULL THEN fault
        WHEN unless_null(tidy(advertiser)) = '' THEN 'advertiser is empty'
        WHEN daily_budget_cell IS NULL THEN 'daily_budget is empty'
        WHEN daily_budget IS NULL OR isnan(daily_budget) THEN 'daily_budget is not a number'
        WHEN daily_budget < 0 THEN 'daily_budget is negative'
        WHEN daily_budget > {max_amount} THEN 'daily_budget is too large to be real'
        WHEN sign_contradicts(sign, upper(currency))
            THEN 'daily_budget is not in the currency of its row'
        WHEN NOT {target_roas_missing} AND NOT coalesce(target_roas > 0 AND isfinite(target_roas), false)
            THEN 'target_roas is not a positive number'
    END AS problem
FROM (
    SELECT
        *,
        {advertiser} AS advertiser,
        {daily_budget} AS daily_budget,
        CASE WHEN NOT {target_roas_missing} THEN {target_roas} END AS target_roas,
        {daily_budget_sign} AS sign,
        coalesce(nullif({currency}, ''), {daily_budget_sign}, {header_currency}) AS currency
    FROM ({cells})
);
