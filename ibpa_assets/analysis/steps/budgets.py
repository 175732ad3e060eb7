"""What advertisers spend in a day, their budgets, and what each mechanism earns under those."""

from __future__ import annotations

from typing import NamedTuple

from ibpa_assets.analysis.logs import BidLogs
from ibpa_assets.analysis.options import PacingOptions, TrafficOptions
from ibpa_assets.analysis.results import BidSample, Compared
from ibpa_assets.analysis.step import Found, skipped, step
from ibpa_assets.auction.mechanisms import OPT_SB_FD
from ibpa_assets.budgets import given, outcomes
from ibpa_assets.budgets.logged_spend import Payments, SpendRow, daily_payments, logged_spend
from ibpa_assets.budgets.result import BudgetOutcomes
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.market import Market
from ibpa_assets.robust.stressed_markets import VALUES, stresses_for


class LoggedPayments(NamedTuple):
    """`advertisers` names the last axis of `payments`. The click report has `impressions`."""

    payments: Payments
    advertisers: tuple[str, ...]
    impressions: int


@step()
def logged_payments(
    logs: BidLogs, sample: BidSample, qualities: Qualities
) -> Found[LoggedPayments]:
    """What today's auction charged each advertiser on each day, in the logs' own money."""
    batches = map(qualities.fill, logs.batches())
    payments = daily_payments(batches, sample.clicks, sample.behaviour.pricing)
    impressions = int(sample.report.impressions.sum())
    return Found(LoggedPayments(payments, logs.labels.with_anonymous(), impressions))


@step(otherwise="There is no spend by advertiser, since the market does not come from bid logs.")
def advertiser_spend(
    logged: LoggedPayments, coverage: Coverage, options: TrafficOptions
) -> Found[list[SpendRow]]:
    """What each advertiser spends in a day of all the traffic, and whether that looks capped."""
    share = options.sampled_share
    spend = logged_spend(
        logged.payments,
        money_factor=1 / share / coverage.auctions_a_price_buys,
        click_factor=1 / share,
        days_covered=options.log_days,
    )
    if spend is None:
        return skipped(
            "The logs have no dates, so there is no money a day. Set log_days to get it."
        )
    rows = spend.rows(logged.advertisers)
    return Found(rows, given.on_logged_spend(rows, spend.ads_shown, logged.impressions, share))


@step(
    warnings={"budgets_agree_with_logs": "No budget is at odds with its advertiser's spend."},
    otherwise="No budgets were given.",
)
def advertiser_budgets(
    stated: list[given.StatedBudget], market: Market, spend: list[SpendRow], coverage: Coverage
) -> Found[given.GivenBudgets]:
    """The given budgets and return targets, beside each advertiser's logged spend."""
    if not (spend or coverage.requests_by_day):
        cause = "daily budgets cannot be compared with logs that have no dates"
        raise InputError(cause, "Give the logs a time column, or set log_days.", stated[0].file)
    rows = given.beside_logged_spend(market, stated, spend)
    findings = given.disagreements(rows, spend)
    agree = all(verdict.passed for verdict in findings.verdicts.values())
    return Found(given.GivenBudgets(rows, agree), findings)


@step(warnings={"converged": "A pacing equilibrium was found for every mechanism and scenario."})
def budget_outcomes(
    market: Market,
    compared: Compared,
    budgets: given.GivenBudgets | None,
    spend: list[SpendRow],
    coverage: Coverage,
    options: PacingOptions,
    run_tasks: RunTasks,
) -> Found[BudgetOutcomes]:
    """What each mechanism earns once advertisers pace their bids: with parts of today's spend
    capped, and under any budgets given."""
    # Budgets stand against the spend in bid logs, or after launch against that under the plan.
    limits, stressed, logged = None, None, None
    if budgets and spend:
        limits = given.against_logged_spend(market, budgets.rows, spend)
        stressed = _with_values_at_either_end(market, options.doubt)
    elif budgets and (requests := coverage.daily_requests(options.log_days)):
        market = given.with_stated_budgets(market, budgets.rows, requests)
        logged = compared.under(options.rule)
    unpaced = {
        name: outcomes.Totals(earned.revenue, earned.total_welfare, earned.clicks)
        for name, earned in compared.earnings.by_mechanism.items()
    }
    tried = compared.tried(options)
    if budgets:  # the sources of a gain pass through this one
        tried = tried | {OPT_SB_FD: compared.mechanisms[OPT_SB_FD]}
    result = outcomes.budget_outcomes(
        market,
        tried,
        auctions=outcomes.auctions_beside(market, options.auctions, options.effort == "full"),
        budgets=limits,
        stressed=stressed,
        unpaced=unpaced,
        logged=logged,
        seed=options.seed,
        run_tasks=run_tasks,
    )
    findings = Findings()
    findings.check("converged", *result.convergence())
    return Found(result, findings)


def _with_values_at_either_end(market: Market, doubt: float) -> dict[str, Market]:
    stresses = stresses_for(market, doubt)
    lowest_first = [each for each in stresses if each.kind == VALUES and each.within_doubt]
    ends = lowest_first[0], lowest_first[-1]
    return {end.name: end.market for end in ends if end.value_factor != 1}
