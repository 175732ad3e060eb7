"""The logs, what was estimated from them, and the rows that were left out."""

from __future__ import annotations

from ibpa_assets.report import formats
from ibpa_assets.report.blocks import (
    MOST_ROWS,
    Column,
    Group,
    Table,
    facts,
    fold,
    note,
    number,
    part,
    say,
    section,
    table,
    words,
)
from ibpa_assets.report.figures import data
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import amount, count, counted, share, yes_or_no
from ibpa_assets.report.results import Results, Row, ranked

_COMMON_SLOTS = 4
_VALUE_ASSETS = ("value_bounds", "valuation_distributions")
_CURVES = (
    "An advertiser’s revenue curve is the most that it can be made to pay for the top slot when it"
    " is served with chance at most q: in every segment (solid), or on average (dotted)."
)


def build(results: Results) -> Group | None:
    if not results.logs:
        return None
    empirical = data.advertiser_bids, data.segment_bids, data.slot_effects
    return section(
        "The data",
        part(
            "The logs",
            pictures(results, data.segment_shares),
            _summary(results),
            note(*results.notes("logs", "bid_summary", "segment_probabilities", "quality_scores")),
            say(*rows_left_out(results)),
            fold("Rules applied and rows rejected", _rules(results), _rejected(results)),
        ),
        pictures(results, *empirical, data.valuations),
        part(
            "What was estimated from them",
            pictures(results, data.revenue_curves),
            say(_CURVES if results.rows("curve_fits") else None),
            note(*results.notes("market")),
            fold("Slot effects", _slots(results), note(*_click_notes(results))),
            fold("Values by segment", _values(results), note(*results.notes(*_VALUE_ASSETS))),
            fold("Advertisers’ priors", *_priors(results)),
        ),
    )


def _summary(results: Results) -> Table | None:
    logs, bids = results.logs, results.one("bid_summary")
    clicks = None
    if logs["impressions"]:
        rate = share(logs["clicks"] / logs["impressions"], 2)
        clicks = (
            f"{count(logs['clicks'])} clicks on {count(logs['impressions'])} impressions ({rate})"
        )
    mean_bid = bids.get("mean_bid") and f"{amount(bids['mean_bid'])} {results.price_unit}"
    return facts(
        [
            ("Auctions", count(logs["auctions"]) + (" (synthetic)" if logs["synthetic"] else "")),
            ("Advertisers", count(logs["advertisers"]) if logs["advertisers"] else "anonymous"),
            ("Segments", count(logs["segments"])),
            ("Slot distribution", slot_mix(results.rows("slot_counts"))),
            ("Submitted bids", count(logs["bids"])),
            ("Average bid", mean_bid),
            (
                "Average quality score",
                amount(q) if (q := bids.get("mean_quality")) else "not logged",
            ),
            (
                "Days",
                f"{logs['first_day']} to {logs['last_day']}" if logs["first_day"] else "undated",
            ),
            ("Click report", clicks or "none"),
        ]
    )


def slot_mix(rows: list[Row]) -> str | None:
    rows = ranked(rows, "probability")
    common = sorted(rows[:_COMMON_SLOTS], key=lambda row: row["slots"])
    parts = [(counted(row["slots"], "slot"), row["probability"]) for row in common]
    if rare := rows[_COMMON_SLOTS:]:
        parts.append(("other", sum(row["probability"] for row in rare)))
    return ", ".join(f"{label} ({formats.rough_share(size)})" for label, size in parts) or None


def rows_left_out(results: Results) -> list[str]:
    rejected, rules = results.logs["rejected_rows"], results.rows("input_rules")
    dropped = sum(row["rows"] for row in rules if row["dropped"])
    others = sum(bool(row["rows"]) and not row["dropped"] for row in rules)
    found = [f"Rows rejected as unusable: {count(rejected)}."] if rejected else []
    found += [f"Rows left out by a stated rule: {count(dropped)}."] if dropped else []
    found += [f"{counted(others, 'rule')} applied to rows that were kept."] if others else []
    return found or ["No row was rejected, and no cleaning rule had to be applied."]


def _place(row: Row) -> str:
    file = formats.shortened((row["file"] or "").replace("\\", "/").rpartition("/")[2], 80)
    return f"{file}, line {row['line']}" if row["line"] else file


def _rules(results: Results) -> Table | None:
    return table(
        [row for row in results.rows("input_rules") if row["rows"]],
        words("Rule", "description"),
        number("Rows", "rows", count),
        number("Left out", "dropped", yes_or_no),
        Column("First at", _place, "words"),
        source="input_rules",
    )


def _rejected(results: Results) -> Table | None:
    query = "FROM {table} ORDER BY file, line LIMIT ?"
    return table(
        results.query("rejected_rows", query, MOST_ROWS),
        Column("Rejected row", _place, "words"),
        words("Reason", "reason"),
        source="rejected_rows",
        total=results.logs["rejected_rows"],
    )


def _slots(results: Results) -> Table | None:
    def remark(row: Row) -> str:
        return (
            "tied with the slot above" if row["tied"] else "" if row["measured"] else "not measured"
        )

    return table(
        results.rows("slot_effects"),
        number("Slot", "slot", count),
        number("Effect", "effect", "{:.3f}".format),
        number("Impressions", "impressions", count),
        number("Observed click rate", "ctr", lambda rate: share(rate, 2)),
        Column("Remark", remark, "words"),
        source="slot_effects",
    )


def _click_notes(results: Results) -> list[str]:
    fit = results.one("click_model").get("pseudo_r2")
    found = [] if fit is None else [f"The click model’s pseudo-R² is {fit:.2f}."]
    return found + results.notes("slot_effects")


def _values(results: Results) -> Table | None:
    repaired = {row["segment"]: row["repaired_share"] for row in results.rows("value_bounds")}
    rows = [r | {"repaired": repaired.get(r["segment"])} for r in results.rows("valuation_fits")]
    return table(
        ranked(rows, "bids"),
        words("Segment", "segment"),
        number("Bids", "bids", count),
        number(results.money("Mean value"), "mean", amount),
        number(results.money("Median"), "median", amount),
        number("Values extrapolated", "extrapolated_share", share),
        number("Auctions repaired", "repaired", share),
        source="valuation_fits",
    )


def _priors(results: Results) -> tuple[Table | None, Table | None]:
    query = """SELECT prior, count(*) AS advertisers, sum(share) AS share, median(scale) AS scale
        FROM {table} GROUP BY prior ORDER BY share DESC, prior"""
    priors = table(
        results.query("advertiser_priors", query),
        words("Prior", "prior"),
        number("Advertisers", "advertisers", count),
        number("Share of bidders", "share", share),
        number("Median scale", "scale", amount),
        source="advertiser_priors",
    )
    return priors, table(
        results.rows("pooling_choices", chosen=True),
        Column("Pooling", lambda row: row["choice"].replace("_", " "), "words"),
        number("Chosen", "candidate", lambda size: "complete" if size is None else f"{size:.4g}"),
        source="pooling_choices",
    )
