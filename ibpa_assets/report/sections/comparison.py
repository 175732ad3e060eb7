"""The mechanisms side by side."""

from __future__ import annotations

from functools import partial

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE
from ibpa_assets.counterfactual.uplift import SMALLEST_SHOWN
from ibpa_assets.incentives.result import BINDING
from ibpa_assets.market.pricing_rules import EQUILIBRIA
from ibpa_assets.report import formats
from ibpa_assets.report.basis import all_before_budgets
from ibpa_assets.report.blocks import (
    Group,
    Table,
    Text,
    facts,
    fold,
    name,
    note,
    number,
    say,
    section,
    table,
)
from ibpa_assets.report.figures import outcomes
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.figures.marks import mechanism_label
from ibpa_assets.report.formats import change, more_or_less, points, share
from ibpa_assets.report.results import (
    FULL_DISCLOSURE,
    MATCHED,
    PUBLISHED,
    Results,
    Row,
    column,
    complete,
)
from ibpa_assets.report.sections.operation import audit_verdict
from ibpa_assets.report.uplift import uplift_of

_DECISION_ONLY = (
    "This run was for the decision only. A run without --decision-only adds the other mechanisms"
    " and the sweeps, and gives the same recommendation."
)


def build(results: Results) -> Group | None:
    if not (rows := results.rows("counterfactual_metrics")):
        return None
    meanings = [
        (formats.mechanism_name(key), MECHANISM_TABLE[key].description)
        for key in column(rows, "mechanism")
        if key in MECHANISM_TABLE
    ]
    return section(
        "Every mechanism, side by side",
        all_before_budgets(results),
        note(None if FULL_DISCLOSURE in column(rows, "mechanism") else _DECISION_ONLY),
        pictures(results, outcomes.revenue, outcomes.surplus),
        say(published_against_matched(results)),
        _relative_table(results, rows),
        _basis(results),
        fold("What the names mean", facts(meanings)),
        fold(f"Amounts {results.per_auction}, with simulation error", *_amounts(results, rows)),
        fold("How close each comes to the upper bound", *_bound(results)),
    )


def published_against_matched(results: Results) -> str | None:
    if (gap := uplift_of(results, MATCHED, PUBLISHED)) is None:
        return None
    earns = f"{more_or_less(gap.estimate)} than"
    if gap.within_noise or abs(gap.estimate) < SMALLEST_SHOWN:
        earns = "about the same as"
    rows = results.rows("incentive_audit", mechanism=PUBLISHED)
    audits = [row for row in rows if row["scenario"] in BINDING]
    failed = [row for row in audits if not row["truthful"]]
    if not audits:
        flaw = "but bidders can game it where segments differ"
    elif failed:
        gain = formats.rough_change(failed[0]["mean_gain"])
        flaw = f"but the audit finds that lying pays ({gain} in utility on average)"
    elif "perhaps" in map(audit_verdict, audits):
        flaw = "but the audit cannot rule out that lying pays"
    else:
        flaw = "and the audit found no way to game it here"
    promise = "is built so that lying does not pay"
    if results.evidence.fails_audit(MATCHED):
        promise += ", but in this market the audit finds that it does"
    return (
        f"{formats.mechanism_name(PUBLISHED)} earns {earns} {MATCHED} if bidders tell the truth,"
        f" {flaw}; {MATCHED} {promise}."
    )


def _relative_table(results: Results, rows: list[Row]) -> Table | None:
    """The paper's table, turned so that it fits a narrow screen."""
    rows = complete(rows, "allocation_rate_vs_gsp_fd")
    rows = [row | {"label": mechanism_label(row["mechanism"], results)} for row in rows]
    return table(
        rows,
        name(f"Relative to {FULL_DISCLOSURE}", "label"),
        number("Revenue", "revenue_vs_gsp_fd", change),
        number("Advertiser welfare", "advertiser_welfare_vs_gsp_fd", change),
        number("Total welfare", "total_welfare_vs_gsp_fd", change),
        number("Allocation rate", "allocation_rate_vs_gsp_fd", points),
        mark=lambda row: row["mechanism"] == results.lead,
    )


def _basis(results: Results) -> Text | None:
    if not (simulation := results.one("simulation")):
        return None
    most_slots = simulation["slots"] or results.logs.get("most_slots", 1)
    slots = formats.counted(simulation["slots"], "slot") if simulation["slots"] else None
    return note(
        f"The table is relative to {FULL_DISCLOSURE}, as in the paper, and not to today."
        if results.today != FULL_DISCLOSURE
        and results.rows("counterfactual_metrics", mechanism=FULL_DISCLOSURE)
        else None,
        f"Every mechanism ran on the same {formats.count(simulation['auctions'])} simulated"
        f" auctions, with {slots or 'slots as in the logs'}. In the auctions that rank by"
        f" quality times bid, {EQUILIBRIA[simulation['equilibrium']]}.",
        "So GSP can earn more than the optimal auctions, whose bidders know only their own values."
        if simulation["equilibrium"] == "highest" and most_slots > 1
        else None,
    )


def _amounts(results: Results, rows: list[Row]) -> tuple[Table | None, Text | None]:
    money = formats.amounts(column(rows, "total_welfare"), digits=5)
    in_money = partial(results.money, is_total=True)  # the heading says of how many auctions
    return table(
        rows,
        name("Mechanism", "mechanism"),
        number(in_money("Revenue"), "revenue", money),
        number(in_money("Simulation s.e."), "revenue_se", money),
        number(in_money("Advertiser welfare"), "advertiser_welfare", money),
        number(in_money("Total welfare"), "total_welfare", money),
        number("Clicks", "clicks", formats.amounts(column(rows, "clicks"))),
        number("Slots filled", "allocation_rate", share),
        mark=lambda row: row["mechanism"] == results.lead,
        source="counterfactual_metrics",
    ), note(
        f"Amounts {results.per_auction} count the auctions that draw no bid. The"
        " standard error is of the simulation alone: it shrinks with more simulated auctions, and"
        " says nothing of how well the logs pin the market down.",
        "No click rate is known, so a top-slot impression counts as one click. That scales every"
        " amount alike, and leaves the percentages as they are."
        if results.rows("quality_scores", source="none")
        else None,
        *results.notes("counterfactual_metrics"),
    )


def _bound(results: Results) -> tuple[Text | Table | None, ...]:
    if not (rows := results.rows("ex_ante_bound")):
        return ()
    return say(
        f"No truthful auction whose menus are of the class “{rows[0]['menus']}” can earn more than"
        f" the ex-ante bound, which is {formats.amount(rows[0]['bound'])}"
        f" {results.currency} {results.per_auction}. The bound need not be attainable, and it does"
        " not bind the published rule, which is not truthful."
    ), table(
        rows,
        name("Mechanism", "mechanism"),
        number("Share of the bound", "share", share),
        mark=lambda row: row["mechanism"] == results.lead,
        source="ex_ante_bound",
    )
