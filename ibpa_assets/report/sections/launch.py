"""After launch: revenue against its forecast, what decision logs teach, and lasting shading."""

from __future__ import annotations

from ibpa_assets.rehearsal.decision_logs import AS_SENT, AS_VALUES, BEFORE_MOVES, BID_LOGS
from ibpa_assets.report import blocks, formats
from ibpa_assets.report.blocks import (
    Column,
    Group,
    fold,
    note,
    number,
    part,
    say,
    section,
    table,
    words,
)
from ibpa_assets.report.figures import launch
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import change, count, counted, more_or_less, share
from ibpa_assets.report.results import Results, Row, column, complete, ranked

_BASELINES = {
    BEFORE_MOVES: "The old auction, with each advertiser’s move taken back",
    AS_SENT: "The old auction, if nobody has moved",
    AS_VALUES: "The old auction, if everybody has",
    BID_LOGS: "The logs before launch, per auction sold",
}


def build(results: Results) -> Group | None:
    is_launched = bool(results.rows("decision_summary"))
    return section(
        "What has happened since launch?" if is_launched else "Is it safe to keep refitting?",
        _uplift(results),
        _revenue(results),
        _learning(results),
        _shading(results),
    )


def _findings(results: Results, asset: str) -> list[str]:
    return column(results.rows("check_results", asset=asset), "message")


def _uplift(results: Results) -> Group | None:
    rows, learned = results.rows("launch_uplift"), results.one("learned_market")
    if not (rows := complete(rows, "uplift")):
        return None
    money = formats.amounts(column(rows, "revenue") + column(rows, "baseline_revenue"))
    return part(
        "What the launch has earned",
        say(*launch_findings(results)),
        table(
            rows,
            Column("Against", lambda row: _BASELINES[row["baseline"]], "words"),
            number(results.money("Served, per request"), "revenue", money),
            number(results.money("Baseline"), "baseline_revenue", money),
            number("Uplift", "uplift", change),
            number("Standard error", "uplift_se", share),
            source="launch_uplift",
            mark=lambda row: row["baseline"] == BEFORE_MOVES,
        ),
        note(
            f"These are the {counted(rows[0]['requests'], 'request')} since",
            "values last shifted." if learned["changed_at"] else "the start of the window.",
        ),
        fold(
            "How far each advertiser has moved its bids",
            table(
                ranked(results.rows("advertiser_moves"), "bids"),
                words("Advertiser", "advertiser"),
                number("Bids", "bids", count),
                number("Rise since launch", "rise", change),
                number("Rise to its values", "rise_to_values", change),
                number("Moved", "moved", lambda moved: share(moved, 0)),
                source="advertiser_moves",
            ),
        ),
    )


def launch_findings(results: Results) -> list[str]:
    """What the server has earned against the old auction, which the first screen says too."""
    uplifts = {row["baseline"]: row["uplift"] for row in results.rows("launch_uplift")}
    if uplifts.get(BEFORE_MOVES) is None:
        return []
    learned = results.one("learned_market")
    findings = [
        f"The server has earned {more_or_less(uplifts[BEFORE_MOVES])} than the old auction would"
        f" have on the same requests. Advertisers have moved {share(learned['moved'], 0)} of the"
        " way from their old bids to their values."
    ]
    ends = [uplifts[key] for key in (BEFORE_MOVES, AS_SENT, AS_VALUES) if uplifts[key] is not None]
    if not learned["moves_settled"]:
        findings.append(
            "A change that all of them share could also be the season, which leaves"
            f" {formats.span(min(ends), max(ends))} open."
        )
    return findings


def _revenue(results: Results) -> Group | None:
    rows = results.rows("realised_revenue")
    money = formats.amounts(column(rows, "revenue") + column(rows, "forecast"))
    by_day = table(
        rows[::-1],
        blocks.name("Day", "day"),
        blocks.name("Plan", "plan"),
        number("Requests", "requests", count),
        number(results.money("Revenue per request"), "revenue", money),
        number(results.money("Forecast"), "forecast", money),
        number("Gap", "gap", change),
        source="realised_revenue",
        mark=lambda row: bool(row["falls_short"]),
    )
    return part(
        "Revenue against the forecast",
        say(*_findings(results, "realised_revenue")),
        pictures(results, launch.realised_revenue),
        fold("By day, newest first", by_day),
    )


def _learning(results: Results) -> Group | None:
    if not (learned := results.one("learned_market")):
        return None
    by_advertiser = table(
        ranked(results.rows("advertiser_levels"), "bids"),
        words("Advertiser", "advertiser"),
        number("Bids", "bids", count),
        number("Bids at", "level_bid", share),
        number("Priced at", "level_priced", share),
        source="advertiser_levels",
    )
    return part(
        "What the decision logs show",
        say(*_lessons(learned), _cycle(results.rows("weekly_cycle"))),
        say(*_findings(results, "decision_backtest")),
        note(
            "Each advertiser keeps the class and scale that it had at launch, and is priced at the"
            f" level that the others bid. The launch market comes from {learned['launch_source']}.",
            "“Today” in this report is the auction from before the launch.",
        ),
        fold("Each advertiser’s level, against what was expected at launch", by_advertiser),
    )


def _lessons(learned: Row) -> list[str]:
    lessons = [
        f"The market is learned from {counted(learned['requests'], 'request')} with bids by"
        f" {counted(learned['advertisers'], 'advertiser')}. The typical advertiser’s values are"
        f" {share(learned['level'], 0)} of those expected at launch, and values have a correlation"
        f" of {learned['correlation']:.2f} across segments.",
        f"The doubt that the plan allows for is {learned['doubt']:.2f}, where 1 is that of values"
        " inferred from bids.",
    ]
    if learned["changed_at"]:
        lessons.append(
            f"Values shifted at about {learned['changed_at']:%Y-%m-%d %H:%M} UTC, so the"
            f" {counted(learned['overruled_requests'], 'request')} before then are left out."
        )
    return lessons


def _cycle(rows: list[Row]) -> str | None:
    if not rows:
        return None
    highest, *_, lowest = ranked(rows, "level")
    return (
        f"Values follow the week, from {change(lowest['level'] - 1, 0)} on {lowest['weekday']} to"
        f" {change(highest['level'] - 1, 0)} on {highest['weekday']}. The plan is priced for the"
        " coming day, or for the average day if that is lower."
    )


def _shading(results: Results) -> Group | None:
    if not (rows := results.rows("lasting_shading")):
        return None
    return part(
        "Bidding low for good",
        say(
            "An advertiser might bid below its values until a refit lowers its prices. So the plan"
            " is refitted only to what the other advertisers bid, and this audit tries it.",
            *_findings(results, "lasting_shading"),
        ),
        table(
            rows,
            words("Advertiser", "advertiser"),
            number("Share of revenue", "spend_share", share),
            number("Bids this share of its values", "factor", lambda factor: share(factor, 0)),
            number("Utility", "gain", change),
            number("Spend", "spend_change", change),
            source="lasting_shading",
            mark=lambda row: row["pays"],
        ),
    )
