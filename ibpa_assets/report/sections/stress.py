"""What the plan earns if the estimates are wrong, and how it allows for that."""

from __future__ import annotations

from ibpa_assets.auction.mechanisms import IBPA_MATCHED, IBPA_ROBUST
from ibpa_assets.report.blocks import Group, Table, fold, note, number, say, section, table, words
from ibpa_assets.report.figures import stress
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import change, points, rough_change
from ibpa_assets.report.results import Results, Row, complete


def build(results: Results) -> Group | None:
    """Each fixed plan's uplift by scenario, and how the robust plan was chosen."""
    if not results.rows("stress_test"):
        return None
    hedge = results.one("hedge")
    largest_error = max(row["uplift_se"] or 0 for row in results.rows("stress_test"))
    is_narrowed = bool(results.rows("stress_test", within_doubt=False))
    return section(
        "If the estimates are wrong",
        say(
            "A publisher deploys one plan, and the market may differ from the estimate. Here each"
            " plan is held fixed while the market moves, and is compared with today’s auction in"
            " that same market.",
            *(_finding(results, name) for name in _discussed(results)),
        ),
        _uplifts(results),
        note(
            "Each figure is the uplift over today’s auction in that scenario, with a simulation"
            f" error of up to {points(largest_error).removeprefix('+')}. Under another valuation"
            " rule the same logs are read as other values, so today’s revenue stays as it is. In"
            " “paced bids”, some advertisers scale all their bids down, as budgets make them do."
            " In “new names”, those who would gain by it under a plan bid as newcomers."
            " Bids are taken to be truthful throughout, though lying can pay where values are far"
            " below the estimate.",
            "Scenarios marked * lie outside the doubt, so the plan does not allow for them."
            if is_narrowed
            else None,
        ),
        say(f"{IBPA_ROBUST}: {hedge['reason']}" if hedge else None),
        fold(
            "How the robust plan was chosen",
            say(
                "Each candidate sets its entry fees, or its reserves, for lower or less certain"
                " values than the estimated ones, or is VCG-fee, which reads them from the rivals’"
                " bids. Its regret in a scenario is the share of the best"
                " candidate’s revenue that it forgoes there, and counts double with values as"
                " estimated. Among those that never lose to today’s auction, the plan is the one"
                " whose largest regret is least. It is then tried with higher prices for new names."
                " The setting doubt widens or narrows the scenarios."
            ),
            pictures(results, stress.candidates),
            note("The search used coarser fits and other draws than the table above."),
        ),
    )


def _discussed(results: Results) -> list[str]:
    names = [results.one("auction_plan").get("mechanism"), IBPA_ROBUST, IBPA_MATCHED]
    return [name for name in stress.shown_plans(results) if name in names]


def _finding(results: Results, mechanism: str) -> str | None:
    rows = complete(results.rows("stress_test", mechanism=mechanism, within_doubt=True), "uplift")
    if not rows:
        return None
    worst = min(rows, key=lambda row: row["uplift"])
    name = (
        f"{mechanism}, which takes the estimates as exact," if mechanism == IBPA_MATCHED else None
    )
    return (
        f"The worst case of {name or mechanism} is {rough_change(worst['uplift'])}"
        f" ({worst['scenario']})."
    )


def _uplifts(results: Results) -> Table | None:
    """A row for each scenario, and a column for each plan."""
    by_scenario: dict[str, Row] = {}
    for row in results.rows("stress_test"):
        label = row["scenario"][0].upper() + row["scenario"][1:]
        label += "" if row["within_doubt"] else " *"
        blank = {"scenario": label, "as_estimated": row["value_factor"] == 1}
        by_scenario.setdefault(label, blank)[row["mechanism"]] = row["uplift"]
    return table(
        list(by_scenario.values()),
        words("Scenario", "scenario"),
        *(number(name, name, change) for name in stress.shown_plans(results)),
        source="stress_test",
        mark=lambda row: row["as_estimated"],
    )
