"""What budgets and return targets leave of the gain."""

from __future__ import annotations

from ibpa_assets.budgets.cases import GIVEN, NO_RESERVES
from ibpa_assets.report.basis import is_on_sampling, traffic
from ibpa_assets.report.blocks import (
    Block,
    Group,
    Table,
    fold,
    name,
    note,
    number,
    part,
    say,
    section,
    table,
    words,
)
from ibpa_assets.report.figures import budgets
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import (
    amount,
    amounts,
    change,
    listed,
    rough_change,
    rough_share,
    share,
    yes_or_no,
)
from ibpa_assets.report.results import Results, column, complete, ranked


def build(results: Results) -> Group | None:
    if not results.rows("budget_outcomes"):
        return None
    return section(
        "What if advertisers have budgets?",
        say(
            "An advertiser at its budget cannot pay more. It paces: it lowers all its bids until it"
            " just spends its budget. Here every mechanism, today’s included, runs with bids paced"
            " in that way. Elsewhere in this report, figures are before budgets unless they say so."
        ),
        _given(results),
        part(
            "By the share of spend that is capped",
            pictures(results, budgets.capped_shares),
            say(by_capped_share(results)),
            say(*(text for text in results.notes("advertiser_spend") if not is_on_sampling(text))),
            fold("Spend a day, largest first", *_with_traffic(results, _spend_table(results))),
        ),
        _autobidders(results),
        part(
            "Revenue or clicks",
            pictures(results, budgets.revenue_and_clicks),
            say(*trade_findings(results)),
        ),
        note(*column(results.rows("check_results", asset="budget_outcomes"), "message")),
        fold("Every equilibrium", _equilibria(results)),
    )


def _given(results: Results) -> Group | None:
    rows = results.rows("budget_outcomes", scenario=GIVEN)
    before = {
        row["mechanism"]: row["uplift"] for row in results.rows("uplifts", baseline=results.today)
    }
    rows = [
        r | {"before": before.get(r["mechanism"])} for r in rows if r["mechanism"] != results.today
    ]
    return part(
        "With your budgets",
        say(*column(results.rows("check_results", asset="advertiser_budgets"), "message")),
        table(
            rows,
            name("Mechanism", "mechanism"),
            number("Uplift before budgets", "before", change),
            number("With them", "uplift", change),
            number("Today’s spend held by a budget or a return target", "capped_share", share),
            mark=lambda row: row["mechanism"] == results.lead,
        ),
        fold("Budgets beside logged spend", *_with_traffic(results, _budget_table(results))),
    )


def _budget_table(results: Results) -> Table | None:
    return table(
        ranked(results.rows("advertiser_budgets"), "daily_spend"),
        words("Advertiser", "advertiser"),
        number(results.money("Daily budget", is_total=True), "daily_budget", amount),
        number(results.money("Daily spend", is_total=True), "daily_spend", amount),
        number("Return target", "target_roas", amount),
        words("State", "state"),
        source="advertiser_budgets",
    )


def _with_traffic(results: Results, daily: Table | None) -> list[Block | None]:
    return [daily, note(traffic(results))] if daily else []


def _in_place_of_given(results: Results) -> str:
    """The supposed cases do not add to the given budgets."""
    return ", in place of your budgets" if results.evidence.has_budgets else ""


def _autobidders(results: Results) -> Group | None:
    rows = complete(results.rows("autobidder_outcomes"), "uplift")
    figures = [
        f"{rough_change(row['uplift'])} under {mechanism}"
        for mechanism in results.main_plans
        for row in rows
        if row["mechanism"] == mechanism
    ]
    if not figures:
        return None
    return part(
        "With autobidders",
        say(
            "An autobidder holds its return on spend at a target, so it answers higher prices by"
            f" buying less. If {rough_share(rows[0]['capped_share'])} of today’s spend keeps its"
            f" return in that way{_in_place_of_given(results)}, revenue changes by"
            f" {listed(figures)}."
        ),
    )


def by_capped_share(results: Results) -> str | None:
    rows = [row for row in budgets.by_share(results) if row["mechanism"] == results.lead]
    figures = [
        f"{change(row['uplift'], 0)} with {row['scenario']}" for row in complete(rows, "uplift")
    ]
    if not figures:
        return None
    return (
        "In each scenario a share of every advertiser’s business is capped at what it spends there"
        f" today{_in_place_of_given(results)}. The uplift of {results.lead} is {listed(figures)}."
    )


def trade_findings(results: Results) -> list[str]:
    rows = {row["mechanism"]: row for row in budgets.trade(results)}
    sentences = []
    for mechanism, subject in (
        (results.lead, results.lead),
        (NO_RESERVES, "Dropping today’s reserves"),
    ):
        if row := rows.get(mechanism):
            revenue = _compared(row["uplift"], "revenue", "less")
            clicks = _compared(row["clicks_change"], "clicks", "fewer")
            sentences.append(f"{subject} would bring {revenue}, and give advertisers {clicks}.")
    if not sentences:
        return []
    if results.evidence.has_budgets:
        return ["Against today’s auction, with your budgets:", *sentences]
    lead_in = "Where money is capped, a better auction can only change what advertisers get for it."
    return [lead_in, "Against today’s auction, with all of today’s spend capped:", *sentences]


def _compared(moved: float, noun: str, less: str) -> str:
    """In whole percents, since pacing meets limits only to within one."""
    rounded = round(moved, 2)
    return (
        f"{abs(rounded):.0%} {less if rounded < 0 else 'more'} {noun}"
        if rounded
        else f"the same {noun}"
    )


def _spend_table(results: Results) -> Table | None:
    return table(
        ranked(results.rows("advertiser_spend"), "daily_spend"),
        words("Advertiser", "advertiser"),
        number(results.money("Daily spend", is_total=True), "daily_spend", amount),
        number("Days running", "active_share", rough_share),
        number("Looks capped", "looks_capped", yes_or_no),
        source="advertiser_spend",
    )


def _equilibria(results: Results) -> Table | None:
    rows = results.rows("budget_outcomes") + results.rows("autobidder_outcomes")
    return table(
        rows,
        name("Scenario", "scenario"),
        name("Mechanism", "mechanism"),
        number(results.money("Revenue per auction"), "revenue", amounts(column(rows, "revenue"))),
        number("Uplift", "uplift", change),
        number("Clicks", "clicks_change", change),
        number("Converged", "converged", yes_or_no),
        number("Limits missed by", "missed_share", share),
        number("Gap between starts", "start_gap", share),
        mark=lambda row: row["mechanism"] == results.lead,
        source="budget_outcomes",
    )
