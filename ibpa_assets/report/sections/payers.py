"""Winners and losers, by advertiser and by segment."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial

from ibpa_assets.counterfactual.uplift import relative
from ibpa_assets.rehearsal.readings import AS_LOGGED, SERVED, TODAY, VALUES
from ibpa_assets.report.basis import after_budgets, all_before_budgets, traffic
from ibpa_assets.report.blocks import (
    Column,
    Group,
    Table,
    fold,
    note,
    number,
    part,
    say,
    section,
    table,
    words,
)
from ibpa_assets.report.figures import outcomes
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import (
    amount,
    amounts,
    change,
    count,
    counted,
    listed,
    quoted,
    rough_change,
    share,
    signed,
)
from ibpa_assets.report.results import Results, Row, complete, ranked

_MEASURES = ("spend", "clicks", "utility")
_UNCHANGED = 1e-9
_READINGS = {SERVED: "as served", AS_LOGGED: "bids unchanged", VALUES: "at values"}
_LARGEST, _NOTABLE_LOSS = 10, 0.05
_MOST_LISTED = 500
_UNDATED = "The logs have no dates, so set log_days to get money a day."


def build(results: Results) -> Group | None:
    advertisers, segments = (_with_shares(results, unit) for unit in ("advertiser", "segment"))
    if not (advertisers or segments):
        return None
    outlook = _outlook(results)
    simulated = [
        say(overall(advertisers or segments), *by_advertiser(advertisers, results)),
        say(*by_segment(segments)),
        pictures(results, outcomes.advertiser_changes, outcomes.segment_changes),
        note(
            "Utility is what clicks are worth to an advertiser, less what it pays. These figures"
            " have no intervals, and those of small advertisers and segments are noisy."
        ),
        fold("By advertiser, largest first", _table(advertisers, "advertiser")),
        fold("By segment, largest first", _table(segments, "segment")),
    ]
    if outlook is None:
        return section("Who would pay more?", all_before_budgets(results), *simulated)
    in_the_model = fold("In the model, before budgets: utility, and each segment", *simulated)
    return section("Who would pay more?", outlook, in_the_model)


def _outlook(results: Results) -> Group | None:
    """A row for each advertiser, from the logged auctions."""
    by_name: dict[str, Row] = {}
    for row in results.rows("advertiser_outlook"):
        figures = by_name.setdefault(row["advertiser"], defaultdict(lambda: None))
        figures |= {f"{row['bids']} {key}": value for key, value in row.items()}
        figures["advertiser"] = row["advertiser"]
    if len(rows := list(by_name.values())) < 2:
        return None
    has_money = any(row[f"{TODAY} daily_spend"] for row in rows)
    money = amounts(row[f"{TODAY} daily_spend"] for row in rows)

    columns = [words("Advertiser", "advertiser")]
    if has_money:
        columns += [
            number(results.money("Spend a day", is_total=True), f"{TODAY} daily_spend", money),
            number("Clicks a day", f"{TODAY} daily_clicks", amount),
        ]
    for bids, reading in _READINGS.items():
        if any(row[f"{bids} bids"] for row in rows):
            title = f"Spend, {reading}"
            title = results.money(title, is_total=True) if has_money else title
            columns += [
                Column(title, partial(_spend_change, bids=bids, money=money), "number"),
                number(f"Clicks, {reading}", f"{bids} clicks_change", rough_change),
            ]
    return part(
        "On the logged auctions",
        say(
            f"Today’s figures are from the logs, and the changes are under {results.planned}"
            f"{after_budgets(results)}.",
            _paying_more(rows, results),
            _hardest_hit(rows[:_LARGEST]),
        ),
        table(_with_the_rest(rows), *columns, source="advertiser_outlook", most=_MOST_LISTED + 1),
        note(
            traffic(results) if has_money else _UNDATED,
            "Each change rests on few auctions, so they add up only roughly to the plan’s gain.",
            _without_wins(results, len(rows)),
            "The command ibpa statement writes one advertiser’s figures as a page to send to it.",
        ),
    )


def _extra_spend(row: Row, bids: str) -> float | None:
    """Money a day. An advertiser with no row for today spends nothing today."""
    spend = row[f"{bids} daily_spend"]
    return None if spend is None else spend - (row[f"{TODAY} daily_spend"] or 0)


def _spend_change(row: Row, bids: str, money: Callable[[float], str]) -> str:
    """Such as "+630 (+9.4%)", or whichever of the two is known."""
    extra, moved = _extra_spend(row, bids), row[f"{bids} spend_change"]
    if extra is None:
        return rough_change(moved)
    return signed(extra, money) + ("" if moved is None else f" ({rough_change(moved)})")


def _paying_more(rows: list[Row], results: Results) -> str | None:
    if not any(row[f"{AS_LOGGED} bids"] for row in rows):
        return None

    def rise(row: Row) -> float:
        extra = _extra_spend(row, AS_LOGGED)
        return (row[f"{AS_LOGGED} spend_change"] or 0) if extra is None else extra

    paying = [row for row in rows if rise(row) > _UNCHANGED]
    sentence = f"At unchanged bids, {_many(paying, rows)} of these {len(rows):,} would pay more"
    most = max(rows, key=rise)
    if paying and _extra_spend(most, AS_LOGGED):
        sentence += (
            f". The largest rise is {amount(rise(most))} {results.currency} a day, for"
            f" {quoted(most['advertiser'])}"
        )
    return f"{sentence}."


def _without_wins(results: Results, listed: int) -> str | None:
    if (others := (results.logs.get("advertisers") or 0) - listed) <= 0:
        return None
    return f"Left out: {counted(others, 'advertiser')} with no clicks, today or in the rehearsal."


def _with_the_rest(rows: list[Row]) -> list[Row]:
    """The largest advertisers, and one row that adds up any others."""
    listed, rest = rows[:_MOST_LISTED], rows[_MOST_LISTED:]
    if not rest:
        return listed
    total: Row = defaultdict(lambda: None, advertiser=f"The other {count(len(rest))}")
    for what in ("spend", "clicks"):
        today = _sum(rest, f"{TODAY} daily_{what}")
        for bids in (TODAY, *_READINGS):
            if complete(rest, daily := f"{bids} daily_{what}"):
                total[daily] = _sum(rest, daily)
                total[f"{bids} {what}_change"] = relative(total[daily], today)
    return [*listed, total]


def _hardest_hit(largest: list[Row]) -> str | None:
    at_once, in_time = (f"{bids} clicks_change" for bids in (AS_LOGGED, VALUES))
    row = min(complete(largest, at_once), key=lambda row: row[at_once], default=None)
    if row is None or row[at_once] > -_NOTABLE_LOSS:
        return None
    return (
        f"Of the {len(largest)} largest advertisers, {quoted(row['advertiser'])} loses most at"
        f" unchanged bids: its clicks change by {rough_change(row[at_once])}, or by"
        f" {rough_change(row[in_time])} once all bid their values."
    )


def overall(rows: list[Row]) -> str:
    moves = [
        f"{key} by {rough_change(moved)}"
        for key in _MEASURES
        if (moved := relative(_sum(rows, f"{key}_after"), _sum(rows, f"{key}_before"))) is not None
    ]
    if not moves:
        return "Today’s auction sells nothing, so there is no change to measure."
    return f"Moving from today’s auction to {rows[0]['mechanism']} changes total {listed(moves)}."


def by_advertiser(rows: list[Row], results: Results) -> list[str]:
    if results.logs.get("advertisers") == 0:
        return ["The bids are anonymous, so advertisers cannot be told apart."]
    if len(rows) < 2:
        return []
    paying, worse = _moved(rows, "spend", +1), _moved(rows, "utility", -1)
    sentence = (
        f"Of {counted(len(rows), 'advertiser')}, {_many(paying, rows)} would pay more in total"
    )
    sentence += f" and {_many(worse, rows)} would be worse off"
    if 0 < _sum(worse, "share") < 0.9995:
        sentence += f"; those worse off bring {share(_sum(worse, 'share'))} of today’s spend"
    return [f"{sentence}.", *_largest(paying, "advertiser", "rise in spend is that of")]


def by_segment(rows: list[Row]) -> list[str]:
    if len(rows) < 2:
        return []
    rising, falling = _moved(rows, "spend", +1), _moved(rows, "spend", -1)
    return [
        f"Of {counted(len(rows), 'segment')}, revenue would rise in {_many(rising, rows)} and fall"
        f" in {_many(falling, rows)}.",
        *_largest(rising, "segment", "rise is in"),
        *_largest(falling, "segment", "fall is in"),
    ]


def _many(some: list[Row], rows: list[Row]) -> str:
    return "all" if len(some) == len(rows) else count(len(some)) if some else "none"


def _largest(rows: list[Row], unit: str, what: str) -> list[str]:
    if not rows:
        return []
    row = max(rows, key=lambda row: abs(row["spend_after"] - row["spend_before"]))
    size = "from nothing" if row["spend_change"] is None else rough_change(row["spend_change"])
    return [f"In money, the largest {what} {quoted(row[unit])} ({size})."]


def _moved(rows: list[Row], key: str, direction: int) -> list[Row]:
    def has_moved(before: float, after: float) -> bool:
        return direction * (after - before) > _UNCHANGED * abs(before)

    return [row for row in rows if has_moved(row[f"{key}_before"], row[f"{key}_after"])]


def _sum(rows: list[Row], key: str) -> float:
    return sum(row[key] or 0 for row in rows)


def _with_shares(results: Results, unit: str) -> list[Row]:
    rows = ranked(results.rows(f"{unit}_changes"), "spend_before")
    total = _sum(rows, "spend_before")
    return [row | {"share": row["spend_before"] / total if total else None} for row in rows]


def _table(rows: list[Row], unit: str) -> Table | None:
    return table(
        rows,
        words(unit.capitalize(), unit),
        number("Share of today’s spend", "share", share),
        *(number(key.capitalize(), f"{key}_change", change) for key in _MEASURES),
        source=f"{unit}_changes",
    )
