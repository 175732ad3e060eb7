"""Each candidate on the logged auctions themselves."""

from __future__ import annotations

from ibpa_assets.rehearsal.readings import AS_LOGGED, CONTRADICTED, VALUES
from ibpa_assets.report import blocks
from ibpa_assets.report.basis import before_budgets
from ibpa_assets.report.blocks import Column, Group, fold, note, number, say, section, table, words
from ibpa_assets.report.figures import rehearsal
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import (
    change,
    count,
    counted,
    more_or_less,
    rough_share,
    share,
    span,
)
from ibpa_assets.report.results import TUNED, Results, Row, ranked

_PACED = "Advertisers pace their bids, so the figures are after your budgets."


def build(results: Results) -> Group | None:
    rows = [row for row in results.rows("rehearsal") if row["mechanism"] != results.today]
    if not rows:
        return None
    planned = [row for row in rows if row["mechanism"] == results.planned]
    contradictions = [row["finding"] for row in rows if row["verdict"] == CONTRADICTED]
    others = [row["finding"] for row in planned if row["verdict"] not in (None, CONTRADICTED)]
    return section(
        "What happens on our own auctions?",
        say(
            f"The rehearsal runs each plan on {counted(rows[0]['auctions'], 'logged auction')},"
            " with their real bidders, quality scores, slots and reserves. Only the rule changes.",
            _PACED if results.evidence.has_budgets else None,
            *(_outcome(row, results.evidence.is_launched) for row in planned),
        ),
        say("They contradict the model." if contradictions else None, *contradictions, *others),
        pictures(results, rehearsal.uplifts, rehearsal.segments),
        _plans(results, rows),
        note(*_small_print(results, rows)),
        fold(f"{results.planned} by segment, largest first", _segments(results)),
    )


def _plans(results: Results, rows: list[Row]) -> blocks.Table | None:
    return table(
        rows,
        blocks.name("Plan", "mechanism"),
        blocks.name("Bids", "bids"),
        number("Uplift", "uplift", change),
        number("Standard error", "uplift_se", share),
        *([Column("Left open", _ends, "number")] if any(map(_ends, rows)) else []),
        Column(
            "Model expects", lambda row: change(row["forecast"]) if row["verdict"] else "", "number"
        ),
        Column("Verdict", lambda row: row["verdict"] or "", "name"),
        source="rehearsal",
        mark=lambda row: row["mechanism"] == results.planned,
    )


def _outcome(row: Row, is_launched: bool) -> str | None:
    if row["uplift"] is None:
        return None
    if row["bids"] == VALUES:
        return f"At the values read from those bids it earns {more_or_less(row['uplift'])}."
    when = "At the bids as sent" if is_launched else "On day one, at the bids as logged"
    sentence = (
        f"{when}, {row['mechanism']} earns {more_or_less(row['uplift'])} than today’s auction"
    )
    if row["break_even_rise"] is not None:
        sentence += f", and bids must rise by {rough_share(row['break_even_rise'])} to repay that"
    return f"{sentence}."


def _ends(row: Row) -> str:
    is_open = row["uplift"] is not None and row["low_uplift"] < row["high_uplift"]
    return span(row["low_uplift"], row["high_uplift"]) if is_open else ""


def _small_print(results: Results, rows: list[Row]) -> list[str]:
    sentences = []
    if filled := max(row["filled"] for row in rows):
        sentences.append(
            f"Where a plan takes a bid for every segment, {rough_share(filled)} of those bids are"
            " not in the logs, and were drawn from the model."
        )
    if any(map(_ends, rows)):
        sentences.append(
            "What is left open is whether the change in bids since launch is a move or the season."
            if results.evidence.is_launched
            else "What is left open is their correlation across segments, from none to perfect."
        )
    if not results.evidence.is_launched:
        sentences.append(
            "The logs lack bidders who did not want the segment on sale, so what the model expects"
            " here leaves them out too."
        )
    tuned = results.one("rehearsal", mechanism=TUNED, bids=AS_LOGGED)
    if tuned.get("held_out_uplift") is not None:
        sentences.append(
            f"The reserves of {TUNED} were chosen on these auctions. Chosen on four fifths and"
            f" scored on the rest, they earn {change(tuned['held_out_uplift'])} as logged"
            f"{before_budgets(results)}."
        )
    return sentences


def _segments(results: Results) -> blocks.Table | None:
    return table(
        ranked(rehearsal.judged_segments(results), "share"),
        words("Segment", "segment"),
        number("Auctions", "auctions", count),
        number("Share of today’s revenue", "share", share),
        number("Rehearsed", "uplift", change),
        number("Model expects", "forecast", change),
        source="rehearsal_segments",
    )
