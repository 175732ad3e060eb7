"""What disclosure, information and a weight on advertisers' utility would change."""

from __future__ import annotations

from ibpa_assets.counterfactual.uplift import change_at_welfare, clear_change, relative
from ibpa_assets.report import formats
from ibpa_assets.report.basis import all_before_budgets
from ibpa_assets.report.blocks import (
    Column,
    Group,
    Table,
    Text,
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
from ibpa_assets.report.figures import sweeps
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import listed, more_or_less, quoted
from ibpa_assets.report.results import MATCHED, Results, Row, column, ranked
from ibpa_assets.report.sections.effort import small_print


def build(results: Results) -> Group | None:
    disclosure, information = (sweeps.regimes(results, k) for k in ("disclosure", "information"))
    parts = (
        part(
            "What bidders are told",
            pictures(results, sweeps.disclosure),
            say(*disclosure_findings(disclosure), _against_the_best(results, disclosure)),
            _small_print(results, "disclosure_sweep", disclosure),
            fold(
                "Every disclosure, best first",
                _table(results, ranked(disclosure, "revenue"), "disclosure"),
            ),
        ),
        part(
            "What the publisher knows",
            pictures(results, sweeps.information),
            say(*information_findings(information)),
            _small_print(results, "information_sweep", information),
            fold("Each step", _table(results, information, "information")),
        ),
        part(
            "What advertisers keep",
            pictures(results, sweeps.frontier),
            say(*frontier_findings(results), frontier_offset(results)),
            small_print(results, "welfare_frontier"),
            fold("The welfare frontier", _frontier_table(results)),
        ),
    )
    title = "What else could change?"
    return section(title, all_before_budgets(results), *parts) if any(parts) else None


def _small_print(results: Results, asset: str, shown: list[Row]) -> Text | None:
    if results.rows(asset) and not shown:
        return note("With one segment, there is nothing to vary.")
    return small_print(results, asset)


def disclosure_findings(rows: list[Row]) -> list[str]:
    sentences = []
    for mechanism, its_rows in _by_mechanism(rows).items():
        best, full = (max(its_rows, key=lambda row: row[key]) for key in ("revenue", "blocks"))
        gain = clear_change(best, full)
        if best["blocks"] == full["blocks"]:
            sentences.append(f"{mechanism} earns most when bidders are told everything.")
        elif gain is None:
            sentences.append(
                f"For {mechanism}, hiding attributes is not clearly better than telling all."
            )
        else:
            told = "nothing" if best["attributes"] == 0 else f"only {quoted(best['disclosure'])}"
            sentences.append(
                f"{mechanism} earns most when bidders are told {told}: {more_or_less(gain)} than"
                " when they are told everything."
            )
    return sentences


def _against_the_best(results: Results, rows: list[Row]) -> str | None:
    matched = results.one("counterfactual_metrics", mechanism=MATCHED)
    if not (rows and matched and (best := ranked(rows, "revenue")[0])["revenue"]):
        return None
    moved = clear_change(matched, best)
    earns = "about the same as" if moved is None else f"{more_or_less(moved)} than"
    return f"{MATCHED}, which tells them nothing, earns {earns} the best of these."


def information_findings(rows: list[Row]) -> list[str]:
    effects = []
    for mechanism, its_rows in reversed(_by_mechanism(rows).items()):
        moved = clear_change(its_rows[-1], its_rows[0])
        if its_rows[0]["revenue"] > 0:
            earns = "about the same" if moved is None else more_or_less(moved)
            effects.append(f"{mechanism} earns {earns}")
    if not effects:
        return []
    return [
        f"Using every attribute rather than none, {listed(effects)}.",
        "IBPA keeps what it knows private, and the others disclose it.",
    ]


def frontier_findings(results: Results) -> list[str]:
    """What it would cost to leave advertisers as well off as they are today."""
    rows = results.rows("welfare_frontier")
    today = results.one("counterfactual_metrics", mechanism=results.today)
    if not rows or not today.get("revenue"):
        return []
    lever = f"{MATCHED} can trade revenue for advertisers’ utility (setting utility_weight)."
    wanted = today["advertiser_welfare"]
    at = next((i for i, row in enumerate(rows) if row["advertiser_welfare"] >= wanted), None)
    if at is None:
        most = ranked(rows, "advertiser_welfare")[0]
        kept = more_or_less(relative(most["advertiser_welfare"], wanted) or 0)
        earned = more_or_less(relative(most["revenue"], today["revenue"]) or 0)
        return [
            lever,
            f"The kindest weight tried, {most['utility_weight']:g}, leaves them {kept} than today"
            f" and earns {earned}.",
        ]
    if at == 0:
        return [lever, "Even with no weight, they are as well off as today, as a whole."]
    below, above = rows[at - 1], rows[at]
    moved = change_at_welfare(below, above, today)
    earns = "the same as" if moved is None else f"{more_or_less(moved)} than"
    low, high = below["utility_weight"], above["utility_weight"]
    return [
        lever,
        f"Leaving them as well off as today, as a whole, takes a weight between {low:g} and"
        f" {high:g}. A mix of those two plans would earn about {earns} today.",
    ]


def frontier_offset(results: Results) -> str | None:
    """The frontier is coarser than the main comparison, from which today's figures come."""
    same = results.one("welfare_frontier", utility_weight=results.setting("utility_weight"))
    main = results.one("counterfactual_metrics", mechanism=MATCHED)
    gap = clear_change(same, main) if same and main else None
    if not gap or results.setting("utility_floor"):
        return None
    return (
        f"At the weight of the main comparison this sweep earns {more_or_less(gap)} than it does,"
        " so its other figures may be off by as much."
    )


def _by_mechanism(rows: list[Row]) -> dict[str, list[Row]]:
    names = dict.fromkeys(column(rows, "mechanism"))
    return {name: [row for row in rows if row["mechanism"] == name] for name in names}


def _money_columns(results: Results, rows: list[Row]) -> list[Column]:
    money = formats.amounts(column(rows, "revenue"))
    return [
        number(results.money("Revenue per auction"), "revenue", money),
        number(results.money("Simulation s.e."), "revenue_se", money),
        number(results.money("Advertiser welfare"), "advertiser_welfare", money),
    ]


def _table(results: Results, rows: list[Row], kind: str) -> Table | None:
    return table(
        rows,
        words("Disclosed" if kind == "disclosure" else "Known", kind),
        name("Mechanism", "mechanism"),
        *_money_columns(results, rows),
        mark=lambda row: bool(row.get("best")),
        source=f"{kind}_sweep",
    )


def _frontier_table(results: Results) -> Table | None:
    rows = results.rows("welfare_frontier")
    return table(
        rows,
        number("Weight", "utility_weight", "{:g}".format),
        *_money_columns(results, rows),
        number("Slots filled", "allocation_rate", formats.share),
        source="welfare_frontier",
    )
