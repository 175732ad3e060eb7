"""Every candidate on the publisher's own auctions, and what that means for each advertiser."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.analysis.options import RehearsalOptions, TrafficOptions
from ibpa_assets.analysis.results import Compared, Spending
from ibpa_assets.analysis.step import Found, step
from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST
from ibpa_assets.budgets.given import daily_budgets
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.decision.candidate import Candidate
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.learning.monitoring import Served
from ibpa_assets.rehearsal import verdicts
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.outlook import Daily, OutlookRow, outlook, served_rows
from ibpa_assets.rehearsal.readings import AS_LOGGED, CONTRADICTED, INCONCLUSIVE, TODAY, VALUES
from ibpa_assets.rehearsal.reserves import TunedReserves, tune_reserves
from ibpa_assets.rehearsal.scoring import Trial, rehearse

_WITHOUT_LOGS = "There is no rehearsal, because the market does not come from logs."


class Rehearsals(NamedTuple):
    rehearsal: verdicts.Rehearsal
    segments: list[verdicts.SegmentRow]
    advertisers: list[OutlookRow]


@step()
def reserve_tuning(logged: LoggedAuctions) -> Found[TunedReserves]:
    """The reserves that earn most on the logged auctions, and what such a choice earns on auctions
    that had no part in it."""
    tuned = tune_reserves(logged)
    facts = {"held_out_uplift": tuned.as_logged, "held_out_uplift_at_values": tuned.at_values}
    return Found(tuned, Findings(facts=facts))


@step(
    warnings={"forecasts_hold": "The logged auctions contradict no candidate's forecast."},
    otherwise=_WITHOUT_LOGS,
)
def rehearsal(
    logged: LoggedAuctions,
    compared: Compared,
    tuned: TunedReserves,
    spending: Spending,
    options: RehearsalOptions,
    run_tasks: RunTasks,
) -> Found[Rehearsals]:
    """Today's auction and every candidate on the logged auctions, with their real bidders, quality
    scores, slots and reserves: at the bids as logged, and at the values read from them."""
    names = GSP_TUNED, compared.under("scalar"), IBPA_ROBUST, compared.under(options.rule)
    plans = {name: compared.plan(name, logged.market) for name in names}
    trials, advertisers = rehearse_plans(
        logged, plans, spending, options, options.seed, run_tasks, forecast=True
    )
    held_out = {(GSP_TUNED, AS_LOGGED): tuned.as_logged, (GSP_TUNED, VALUES): tuned.at_values}
    rows, segments = [], []
    for trial in trials:
        parts = verdicts.by_segment(logged, trial) if trial.row.mechanism in plans else []
        row = verdicts.judge(trial, parts, options.backtest_tolerance)
        uplift = held_out.get((row.mechanism, row.bids), np.nan)
        rows.append(replace(row, held_out_uplift=uplift) if np.isfinite(uplift) else row)
        segments += parts
    result = verdicts.Rehearsal(rows)
    return Found(Rehearsals(result, segments, advertisers), _findings(result))


def rehearse_plans(
    logged: LoggedAuctions,
    plans: Mapping[str, Plan],
    spending: Spending,
    options: TrafficOptions,
    seed: int,
    run_tasks: RunTasks = run_serially,
    forecast: bool = False,
) -> tuple[list[Trial], list[OutlookRow]]:
    """The trials of today's auction and then of `plans`, and each advertiser's outlook in them."""
    today, market = logged.today, logged.market
    assert today.mechanism is not None
    requests = spending.coverage.daily_requests(options.log_days)
    stated = spending.budgets.rows if spending.budgets else []
    budgets = spending.limits(market, options.log_days)
    both = {today.mechanism: today, **plans}
    trials = rehearse(logged, both, budgets, seed, run_tasks, plans if forecast else ())

    names, daily = [advertiser.name for advertiser in market.advertisers], None
    if spending.spend:
        known = {
            row["advertiser"]: (row["daily_spend"], row["daily_clicks"]) for row in spending.spend
        }
        daily = Daily(*np.array([known.get(name, (0, 0)) for name in names], float).T)
    elif requests:
        days = len(logged) / requests
        impressions = spending.coverage.auctions_a_price_buys
        daily = Daily(
            trials[0].baseline.spend / days, trials[0].baseline.clicks / days * impressions
        )
    planned = [trial for trial in trials if trial.row.mechanism in plans]
    return trials, outlook(names, trials[0], planned, daily, daily_budgets(stated))


def _findings(result: verdicts.Rehearsal) -> Findings:
    findings = Findings()
    said = {
        verdict: [row.finding or "" for row in result.rows if row.verdict == verdict]
        for verdict in (CONTRADICTED, INCONCLUSIVE)
    }
    message = " ".join(["The logged auctions contradict the model.", *said[CONTRADICTED]])
    if not said[CONTRADICTED]:
        message = "The logged auctions contradict no candidate's forecast."
    findings.check("forecasts_hold", not said[CONTRADICTED], message)
    for finding in said[INCONCLUSIVE]:
        findings.note(f"The rehearsal is inconclusive. {finding}")
    findings.show(**{f"{row.mechanism}, {row.bids}": row.uplift for row in result.rows[2:]})
    return findings


@step()
def advertiser_outlook(
    rehearsed: list[OutlookRow],
    candidate: Candidate,
    served: list[Served],
    coverage: Coverage,
    options: TrafficOptions,
) -> Found[list[OutlookRow]]:
    """Each advertiser's spend and clicks in a day: today, and under the candidate at unchanged
    bids and at its values, after any budgets. After launch, also as served."""
    today = [row for row in rehearsed if row.bids == TODAY]
    rows = [row for row in rehearsed if row.mechanism == candidate.mechanism]
    if requests := coverage.daily_requests(options.log_days):
        days = sum(coverage.requests_by_day) / requests
        rows += served_rows(served, today, days, coverage.auctions_a_price_buys)
    return Found(today + rows)
