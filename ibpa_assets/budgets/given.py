"""The user's daily budgets, matched to advertisers and set beside what the logs show them spend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np

from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.logged_spend import SpendRow
from ibpa_assets.core.findings import Findings
from ibpa_assets.market import Market

Row = Mapping[str, Any]

OVERSPENT, CAPPED, FREE = "spends over its budget", "capped today", "has money left"
_NOTABLE_SHARE = 0.02  # of logged spend
_WIDE = 10.0  # budgets this many times spend suggest that the logs are a sample
_NOTABLE_SAMPLING = 3.0  # impressions in the click report for each ad in the bid logs
_MOST_NAMED = 5


class StatedBudget(Protocol):
    @property
    def advertiser(self) -> str: ...
    @property
    def daily_budget(self) -> float | None: ...
    @property
    def target_roas(self) -> float | None: ...
    @property
    def file(self) -> str | PathLike[str]: ...
    @property
    def line(self) -> int: ...


class BudgetRow(TypedDict):
    """An advertiser's limits, its spend on a day on which its ads ran, and so its `state`."""

    advertiser: str
    daily_budget: float | None
    target_roas: float | None
    daily_spend: float | None
    state: str | None


class GivenBudgets(NamedTuple):
    rows: list[BudgetRow]
    agree_with_logs: bool


def daily_budgets(stated: Sequence[BudgetRow]) -> dict[str, float]:
    """By advertiser, without those that have only a target."""
    amounts = {row["advertiser"]: row["daily_budget"] for row in stated}
    return {name: amount for name, amount in amounts.items() if amount is not None}


def with_stated_budgets(
    market: Market, stated: Sequence[BudgetRow], daily_auctions: float
) -> Market:
    return market.with_budgets(
        daily_budgets(stated),
        {row["advertiser"]: row["target_roas"] for row in stated if row["target_roas"]},
        daily_auctions=daily_auctions,
    )


def against_logged_spend(
    market: Market, stated: Sequence[BudgetRow], spend: Sequence[SpendRow]
) -> Budgets:
    """Budgets in money a day, beside what each advertiser spends in the logs.

    An advertiser that ran on half of the days can spend half of its budget on the average day.
    """

    def column(rows: Sequence[Row], key: str, default: float) -> np.ndarray:
        by_name = {row["advertiser"]: row[key] for row in rows if row[key] is not None}
        return np.array([by_name.get(a.name, default) for a in market.advertisers], float)

    amounts = column(stated, "daily_budget", np.inf) * column(spend, "active_share", 1.0)
    budgets = Budgets(amounts, column(stated, "target_roas", 0.0))
    return budgets.against_logs(
        column(spend, "daily_spend", 0.0), column(spend, "daily_spend_se", 0.0)
    )


def beside_logged_spend(
    market: Market, stated: Sequence[StatedBudget], spend: Sequence[SpendRow]
) -> list[BudgetRow]:
    """Without any `spend`, each row's `daily_spend` and `state` are left empty."""
    rows: list[BudgetRow] = [
        {
            "advertiser": row.advertiser,
            "daily_budget": row.daily_budget,
            "target_roas": row.target_roas,
            "daily_spend": None,
            "state": None,
        }
        for row in stated
    ]
    if not spend:
        return rows
    budgets = against_logged_spend(market, rows, spend)
    assert budgets.logged_spend is not None
    money_left = budgets.amounts - budgets.logged_spend
    states = np.select([money_left < 0, money_left == 0], [OVERSPENT, CAPPED], FREE).tolist()
    state_of = dict(zip((a.name for a in market.advertisers), states, strict=True))
    spend_of = {row["advertiser"]: row["daily_spend"] / row["active_share"] for row in spend}
    for row in rows:
        row["daily_spend"] = spend_of.get(row["advertiser"], 0.0)
        row["state"] = state_of[row["advertiser"]]
    return rows


def disagreements(rows: Sequence[BudgetRow], spend: Sequence[SpendRow]) -> Findings:
    """Where budgets and logs cannot both be right."""
    findings = Findings()
    if not spend:
        unchecked = "After launch, budgets are set against each advertiser's simulated spend."
        findings.check("budgets_agree_with_logs", True, unchecked)
        return findings
    total = sum(row["daily_spend"] for row in spend)
    looks_capped = {row["advertiser"] for row in spend if row["looks_capped"]}
    remedy = "Check the budgets' currency and period, and the setting sampled_share."
    problems = []
    over = [row for row in rows if row["state"] == OVERSPENT]
    if _spend_of(over) > _NOTABLE_SHARE * total:
        problems.append(
            f"The logs show {_named(over)} spending {_spend_of(over):,.2f} a day, on budgets of"
            f" {_budget_of(over):,.2f}. The budgets are applied, so they cut today's revenue too."
        )
    looks_capped &= daily_budgets(rows).keys()
    flat = [row for row in rows if row["state"] == FREE and row["advertiser"] in looks_capped]
    if _spend_of(flat) > _NOTABLE_SHARE * total:
        problems.append(
            f"The spend of {_named(flat)} looks capped at {_spend_of(flat):,.2f} a day, well under"
            f" budgets of {_budget_of(flat):,.2f}."
        )
    headroom = [
        row["daily_budget"] / row["daily_spend"]
        for row in rows
        if row["daily_spend"] and row["daily_budget"] is not None and row["target_roas"] is None
    ]
    if headroom and np.median(headroom) > _WIDE:
        problems.append(
            f"Most budgets are over {_WIDE:g} times their advertiser's logged spend, as they would"
            " seem if the bid logs were a sample of the traffic."
        )
    capped = _spend_of([row for row in rows if row["state"] != FREE]) / total if total else 0.0
    agreement = f"Advertisers that are at their budgets today make {capped:.0%} of logged spend."
    message = " ".join([*problems, remedy]) if problems else agreement
    findings.check("budgets_agree_with_logs", not problems, message)
    return findings


def on_logged_spend(
    spend: Sequence[SpendRow], ads_shown: int, impressions: int | None, sampled_share: float
) -> Findings:
    """Who looks capped, and whether the click report suggests that the bids are a sample."""
    findings = Findings()
    total = sum(row["daily_spend"] for row in spend)
    if capped := [row for row in spend if row["looks_capped"]]:
        findings.note(
            f"The daily spend of {_named(capped)} already looks capped. That is"
            f" {_spend_of(capped) / total:.0%} of revenue."
        )
    if ads_shown and (impressions or 0) * sampled_share > _NOTABLE_SAMPLING * ads_shown:
        assert impressions is not None
        findings.note(
            f"The click report has {impressions / ads_shown:,.0f} impressions for each ad in the"
            " bid logs. If both cover the same days, money a day is understated: set"
            f" sampled_share = {ads_shown / impressions:.2g}."
        )
    findings.show(daily_revenue=total, advertisers_that_look_capped=len(capped))
    return findings


def _spend_of(rows: Sequence[Row]) -> float:
    return sum(row["daily_spend"] for row in rows)


def _budget_of(rows: Sequence[Row]) -> float:
    return sum(row["daily_budget"] for row in rows)


def _named(rows: Sequence[Row]) -> str:
    """The largest spenders by name, and a count of the rest."""
    largest = sorted(rows, key=lambda row: -row["daily_spend"])[:_MOST_NAMED]
    names = ", ".join(repr(row["advertiser"]) for row in largest)
    return names + (f" and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else "")
