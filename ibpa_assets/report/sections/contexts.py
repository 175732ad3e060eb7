"""Which contexts gain, and how surely."""

from __future__ import annotations

from ibpa_assets.counterfactual.uplift import NOISE
from ibpa_assets.report.blocks import Group, name, note, number, part, say, section, table, words
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.figures.contexts import uplifts
from ibpa_assets.report.formats import change, count, counted, rough_share, share
from ibpa_assets.report.results import Results, Row

_BY_MECHANISM = f"""SELECT mechanism, count(*) AS contexts, sum(revenue_share) AS revenue_share,
    sum(uplift * revenue_share) / nullif(sum(revenue_share), 0) AS uplift,
    count(*) FILTER (uplift > {NOISE} * uplift_se) AS sure,
    coalesce(sum(revenue_share) FILTER (uplift > {NOISE} * uplift_se), 0) AS sure_share
    FROM {{table}} GROUP BY mechanism ORDER BY revenue_share DESC"""
_LARGEST = "FROM {table} ORDER BY revenue_share DESC, context LIMIT 15"


def build(results: Results) -> Group | None:
    if not (groups := results.query("contexts", _BY_MECHANISM)):
        return None
    return section(
        "Where does it gain?",
        say(*_findings(results, groups)),
        table(
            groups,
            name("Auction that runs", "mechanism"),
            number("Contexts", "contexts", count),
            number("Share of today’s revenue", "revenue_share", share),
            number("Uplift", "uplift", change),
            source="contexts",
        ),
        pictures(results, uplifts),
        _largest(results),
        note(
            "A value level is what a context multiplies all values by, against a typical one. A"
            " thin context’s uplift is mostly that of contexts like it. The errors leave out the"
            " doubts that all contexts share."
        ),
    )


def _findings(results: Results, groups: list[Row]) -> list[str]:
    """`groups` sum the contexts by the auction that runs in them."""
    total, sure, sure_share = (
        sum(row[key] for row in groups) for key in ("contexts", "sure", "sure_share")
    )
    kept = sum(row["contexts"] for row in groups if row["mechanism"] == results.today)
    return [
        "At values and before budgets, the plan gains by over two standard errors in"
        f" {count(sure)} of {counted(total, 'context')}, which bring {rough_share(sure_share)} of"
        " today’s revenue.",
        f"It keeps today’s auction in {count(kept)}, where it would not beat that." if kept else "",
        *results.notes("contexts"),
    ]


def _largest(results: Results) -> Group | None:
    return part(
        "The largest contexts",
        table(
            results.query("contexts", _LARGEST),
            words("Context", "context"),
            number("Auctions", "auctions", count),
            number("Value level", "value_level", "{:.2f}".format),
            number("Bidders", "bidders", "{:.1f}".format),
            name("Auction that runs", "mechanism"),
            number("Uplift", "uplift", change),
            number("Standard error", "uplift_se", share),
            source="contexts",
        ),
    )
