-- Type each row of a table of budgets, and say what is wrong with it. A problem starts with the
-- name of the column at fault, whose cell is then quoted to the user.
SELECT
    *,
    coalesce(
        fault,
        CASE WHEN unless_null(tidy(advertiser)) = '' THEN 'advertiser is empty' END,
        amount_problem('daily_budget', {daily_budget_missing}, daily_budget, {daily_budget_sign}, currency, {max_amount}),
        amount_problem('weekly_budget', {weekly_budget_missing}, weekly_budget, {weekly_budget_sign}, currency, {max_amount}),
        amount_problem('monthly_budget', {monthly_budget_missing}, monthly_budget, {monthly_budget_sign}, currency, {max_amount}),
        amount_problem('lifetime_budget', {lifetime_budget_missing}, lifetime_budget, {lifetime_budget_sign}, currency, {max_amount}),
        CASE WHEN coalesce(daily_budget, weekly_budget, monthly_budget, lifetime_budget) IS NULL
            THEN 'daily_budget is empty' END
    ) AS problem,
    NOT {target_roas_missing} AND NOT coalesce(target_roas > 0 AND isfinite(target_roas), false) AS has_bad_target
FROM (
    SELECT
        *,
        {advertiser} AS advertiser,
        CASE WHEN NOT {daily_budget_missing} THEN {daily_budget} END AS daily_budget,
        CASE WHEN NOT {weekly_budget_missing} THEN {weekly_budget} END AS weekly_budget,
        CASE WHEN NOT {monthly_budget_missing} THEN {monthly_budget} END AS monthly_budget,
        CASE WHEN NOT {lifetime_budget_missing} THEN {lifetime_budget} END AS lifetime_budget,
        CASE WHEN NOT {target_roas_missing} THEN {target_roas} END AS target_roas,
        coalesce({daily_budget_sign}, {weekly_budget_sign}, {monthly_budget_sign}, {lifetime_budget_sign}) AS sign,
        coalesce(nullif({currency}, ''), sign, {header_currency}) AS currency,
        is_on(budget_on_cell) AS budget_on,
        written_date(respelled(start_date_cell)) AS start_date,
        written_date(respelled(end_date_cell)) AS end_date
    FROM ({cells})
);
