"""What the plan earns if the estimates are wrong, and how it allows for that."""

from __future__ import annotations

from ibpa_assets.auction.mechanisms import IBPA_MATCHED, IBPA_ROBUST
from ibpa_assets.report.basis import after_budgets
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
from ibpa_assets.report.figures import stress
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import (
    change,
    mechanism_name,
    points,
    rough_change,
    rough_share,
    yes_or_no,
)
from ibpa_assets.report.results import TUNED, Results, Row, complete
from ibpa_assets.robust.joint import JOINT


def build(results: Results) -> Group | None:
    """The plan's uplift when errors come together and one at a time, and how it was chosen."""
    if not results.rows("stress_test"):
        return None
    return section(
        "If the estimates are wrong",
        say(
            "A publisher deploys one plan, and the market may differ from the estimate. Here the"
            " plan is held fixed while the market moves, and is compared with today’s auction in"
            " that same market."
        ),
        _together(results),
        _one_at_a_time(results),
        _search(results),
    )


def _together(results: Results) -> Group | None:
    rows = results.rows("joint_stress", mechanism=results.lead)
    rows = sorted(rows, key=lambda row: row["uplift"])
    if not (joint := [row for row in rows if row["kind"] == JOINT]):
        return None
    is_audited = results.lead != TUNED
    return part(
        "Several errors at once",
        say(
            f"{len(joint)} scenarios each draw every error together. None helped to choose the"
            f" plan. The lowest uplift among them is {rough_change(joint[0]['uplift'])}"
            f"{after_budgets(results)}. One more such scenario"
            f" would be lower with a chance of 1 in {len(joint) + 1}, so that is their"
            f" {1 / (len(joint) + 1):.0%} quantile.",
            _on_lying(joint) if is_audited else None,
        ),
        fold(
            "Every scenario, the worst first",
            table(
                rows,
                Column("Scenario", lambda row: _capitalised(row["scenario"]), "words"),
                number("Gives the same logs", "kind", lambda kind: yes_or_no(kind != JOINT)),
                number("Uplift", "uplift", change),
                *([number("Gain from lying", "lying_gain", change)] if is_audited else []),
                source="joint_stress",
            ),
        ),
    )


def _on_lying(joint: list[Row]) -> str:
    if loss := max(row["lying_loss"] for row in joint):
        return f"The figures count what lying would cost, up to {rough_share(loss)} of revenue."
    return "Lying would cost the publisher nothing in any of them."


def _one_at_a_time(results: Results) -> Group | None:
    largest_error = max(row["uplift_se"] or 0 for row in results.rows("stress_test"))
    is_narrowed = bool(results.rows("stress_test", within_doubt=False))
    return part(
        "One error at a time, before budgets",
        pictures(results, stress.by_values),
        say(*(_finding(results, name) for name in _discussed(results))),
        _uplifts(results),
        note(
            "Each figure is the uplift over today’s auction in that scenario, with a simulation"
            f" error of up to {points(largest_error).removeprefix('+')}. Under another valuation"
            " rule the same logs are read as other values, so today’s revenue stays as it is. In"
            " “paced bids”, some advertisers scale all their bids down, as budgets make them do."
            " In “new names”, those who would gain by it under a plan bid as newcomers."
            " Bids are taken to be truthful in this table.",
            "Scenarios marked * lie outside the doubt, so the plan does not allow for them."
            if is_narrowed
            else None,
        ),
    )


def _search(results: Results) -> Group | None:
    hedge = results.one("hedge")
    return fold(
        f"How {IBPA_ROBUST} was chosen",
        say(hedge.get("reason")),
        say(
            "Each candidate sets its entry fees, or its reserves, for lower or less certain values"
            " than the estimated ones, or is VCG-fee, which reads them from the rivals’ bids. Its"
            " regret in a scenario is the share of the best candidate’s revenue that it forgoes"
            " there. The plan has the least sum of its largest regret and its worst loss. A scalar"
            " plan is taken in its place unless it is beaten by more than the doubt."
        ),
        pictures(results, stress.candidates),
        note("The search used coarser fits, and other scenarios and draws than those above."),
    )


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _discussed(results: Results) -> list[str]:
    names = [results.lead, results.planned, IBPA_MATCHED]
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
        f"The lowest uplift of {name or mechanism_name(mechanism)} is"
        f" {rough_change(worst['uplift'])} ({worst['scenario']})."
    )


def _uplifts(results: Results) -> Table | None:
    """A row for each scenario, and a column for each plan."""
    by_scenario: dict[str, Row] = {}
    for row in results.rows("stress_test"):
        label = _capitalised(row["scenario"])
        label += "" if row["within_doubt"] else " *"
        blank = {"scenario": label, "as_estimated": row["value_factor"] == 1}
        by_scenario.setdefault(label, blank)[row["mechanism"]] = row["uplift"]
    return table(
        list(by_scenario.values()),
        words("Scenario", "scenario"),
        *(number(mechanism_name(name), name, change) for name in stress.shown_plans(results)),
        source="stress_test",
        mark=lambda row: row["as_estimated"],
    )
