"""Why this step is advised, what its range rests on, and where its gain comes from."""

from __future__ import annotations

from ibpa_assets.auction.mechanisms import IBPA_ROBUST, MECHANISM_TABLE, VCG_FEE
from ibpa_assets.decision.gains import BUNDLING, RESERVES, SCORING
from ibpa_assets.report.basis import SERVED_TRAFFIC, after_budgets, traffic
from ibpa_assets.report.blocks import Column, Group, note, number, part, say, section, table, words
from ibpa_assets.report.formats import amounts, change, points, rough_change, yes_or_no
from ibpa_assets.report.results import TUNED, Results, Row, column

_SOURCES = {
    RESERVES: "Reserves: today’s auction, with a better reserve in each segment",
    SCORING: "Scoring: ranking and pricing each advertiser by what it can be expected to pay",
    BUNDLING: "Bundling: keeping the segment private, and selling the segments together",
}


def build(results: Results) -> Group | None:
    if not results.rows("uplifts"):
        return None
    advice = results.advice
    is_on_first_screen = advice.mechanism == results.today
    return section(
        "Why this step?",
        say(None if is_on_first_screen else advice.reason),
        say(*the_plan(results)),
        _assumptions(results),
        _sources(results),
    )


def the_plan(results: Results) -> list[str]:
    """Which mechanism the rest of the report is about."""
    lead, evidence = results.lead, results.evidence
    role = (
        "advised plan" if lead == results.advice.mechanism else "candidate, which is not advised,"
    )
    sentences = [f"The {role} is called {lead} below."]
    if lead == IBPA_ROBUST and evidence.hedge:
        sentences.append(f"It is {evidence.hedge}.")
    if lead == VCG_FEE or (lead == IBPA_ROBUST and evidence.family_of(lead) == "fee"):
        sentences.append(
            f"{VCG_FEE} takes IBPA’s bids. It charges each winner for the clicks that it takes from"
            " the others, and may add an entry fee that their bids set."
        )
    if lead == TUNED and (level := results.one("hedge").get("reserve_level") or 1) < 1:
        sentences.append(
            f"To allow for error, its reserves are {level:.0%} of those that earn most on the logs."
        )
    if lead != TUNED and (not MECHANISM_TABLE[lead].truthful or evidence.fails_audit(lead)):
        sentences.append("Bidders can game it.")
    if results.planned not in (None, lead):
        sentences.append(f"The plan that this run wrote is {results.planned}, as its settings ask.")
    return [*sentences, "Every section is about it, unless it names another."]


def _assumptions(results: Results) -> Group | None:
    rows = results.rows("assumptions")
    if not rows or (option := results.evidence.option(rows[0]["mechanism"])) is None:
        return None
    return part(
        "What the answer rests on",
        say(
            f"Under all these assumptions, revenue changes by {rough_change(option.gain)}"
            f"{after_budgets(results)}. Each row lets one of them go, with the plan held fixed. The"
            " range lets go together those that are marked as in it: it spans the markets that"
            " could have given these logs."
        ),
        table(
            rows,
            Column("Question", lambda row: row["assumption"].capitalize(), "name"),
            words("Assumed", "assumed"),
            Column("Uplift", _ends, "number"),
            number("In the range", "in_range", yes_or_no),
            words("Settled by", "settled_by"),
            source="assumptions",
        ),
    )


def _ends(row: Row) -> str:
    return " to ".join(dict.fromkeys(change(row[end], 0) for end in ("low_uplift", "high_uplift")))


def _sources(results: Results) -> Group | None:
    if not (rows := results.rows("gain_sources")):
        return None
    money = number(
        results.money("A day", is_total=True), "daily_gain", amounts(column(rows, "daily_gain"), 3)
    )
    has_money = rows[0]["daily_gain"] is not None
    basis = SERVED_TRAFFIC if results.evidence.is_launched else traffic(results)
    return part(
        "Where the gain comes from",
        table(
            rows,
            Column("Step", lambda row: _SOURCES[row["source"]], "words"),
            number("Adds to today’s revenue", "uplift", points),
            *([money] if has_money else []),
            source="gain_sources",
        ),
        note(
            "Each step builds on those above it, under the assumptions of the table before"
            f"{after_budgets(results)}. The plan’s last step is net of what it gives up to allow"
            " for error.",
            basis if has_money else None,
        ),
    )
