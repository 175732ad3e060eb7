"""How sure the answer is: sampling, the model's fit, and the assumptions behind it."""

from __future__ import annotations

import math

from ibpa_assets.auction.mechanisms import OPT_SB_FD
from ibpa_assets.report import formats
from ibpa_assets.report.alerts import excused_gap
from ibpa_assets.report.basis import all_before_budgets
from ibpa_assets.report.blocks import (
    Column,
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
)
from ibpa_assets.report.figures import evidence, sweeps
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import change, listed, more_or_less, rough_change, rough_share, span
from ibpa_assets.report.results import MATCHED, TUNED, Results, Row, complete, ranked
from ibpa_assets.report.sections.effort import small_print
from ibpa_assets.report.uplift import Uplift, assumption_name, uplift_of

_MONEY = {
    "revenue": "Revenue per auction",
    "price_per_click": "Price per click",
}
_HEAVY_TOP, _COARSE_GAP = 0.05, 0.005
_SEGMENT_RULE = (
    "A segment fails if its gap is past both twice backtest_tolerance and three standard errors, so"
    " a thin one can pass with a large gap. Those with under ten held-out auctions are not tested."
)
_BACKTEST_LIMIT = (
    "This tests the model of today’s market. No log can test how bidders take to IBPA."
)


def build(results: Results) -> Group | None:
    parts = _sampling(results), _assumptions(results), _backtest(results), _correlation(results)
    return section("How sure is it?", all_before_budgets(results), *parts) if any(parts) else None


def _sampling(results: Results) -> Group | None:
    rows, uplift = results.rows("uplift_intervals"), uplift_of(results, results.today)
    finding = None
    if uplift and uplift.bounds:
        halves = f"{formats.count(rows[0]['replicates'])} random halves"
        finding = say(
            f"The market was estimated again on {halves}"
            f" of the {rows[0]['resampled']} in the logs, which gives the uplift over today"
            f" a {uplift.interval}. It takes every assumption as true. It also allows for the"
            " simulation’s own error, for the model’s misfit in the rehearsal, and for error in"
            " reading values from bids."
        )
    return part(
        "With other logs of the same size",
        pictures(results, evidence.intervals),
        finding,
        small_print(results, "uplift_intervals"),
        fold("Every interval", _interval_table(rows, results)),
    )


def _interval_table(rows: list[Row], results: Results) -> Table | None:
    rows = [row for row in rows if row["mechanism"] != row["baseline"]]
    return table(
        sorted(rows, key=lambda row: (row["mechanism"] != results.lead, row["mechanism"])),
        name("Mechanism", "mechanism"),
        name("Against", "baseline"),
        number("Uplift", "uplift", change),
        Column(
            "Estimation interval",
            _interval,
            "number",
        ),
        number("Simulation s.e.", "simulation_se", lambda error: formats.share(error, 2)),
        mark=lambda row: (row["mechanism"], row["baseline"]) == (results.lead, results.today),
        source="uplift_intervals",
    )


def _interval(row: Row) -> str:
    if row["lower"] is None:
        return formats.MISSING
    return f"{change(row['lower'])} to {change(row['upper'])}"


def _assumptions(results: Results) -> Group | None:
    return part(
        "On other assumptions",
        pictures(results, evidence.sensitivity),
        say(*assumption_findings(results)),
        say(top_bids(results)),
        small_print(results, "sensitivity"),
        fold("Every setting tried", _sensitivity_table(results)),
    )


def assumption_findings(results: Results) -> list[str]:
    if (uplift := evidence.varied_uplift(results)) is None:
        return []
    moving = [key for key in uplift.assumptions if uplift.moves_with(key)]
    ranges = [f"{span(*uplift.range(key))} with the {assumption_name(key)}" for key in moving]
    idle = [assumption_name(key) for key in uplift.assumptions if key not in moving]
    how = "held fixed under" if _is_held_fixed(uplift) else "fitted anew to"
    subject = f"With {uplift.mechanism} {how} each assumption, its uplift over today"
    finding = [f"{subject} runs from {listed(ranges)}."] if ranges else []
    finding += [f"Changing the {listed(idle)} hardly moves it."] if idle else []
    return finding


def _is_held_fixed(uplift: Uplift) -> bool:
    return any(case.get("held_fixed") for case in uplift.cases)


def _varied_mechanism(results: Results) -> str:
    uplift = evidence.varied_uplift(results)
    return uplift.mechanism if uplift else MATCHED


def top_bids(results: Results) -> str | None:
    varied = _varied_mechanism(results)
    ours, today = (
        results.one("top_bid_dependence", mechanism=mechanism)
        for mechanism in (varied, results.today)
    )
    if ours.get("share") is None:
        return None
    finding = (
        f"Estimated again with the highest 0.1% of bids cut to {formats.amount(ours['threshold'])}"
        f" {results.price_unit}, {varied} would earn {more_or_less(-ours['share'])}"
    )
    if today.get("share") is not None:
        finding += f" and today’s auction {more_or_less(-today['share'])}"
    heavy = ": much rests on a few bids, so check that they are real"
    return finding + (heavy if ours["share"] > _HEAVY_TOP else "") + "."


def _sensitivity_table(results: Results) -> Table | None:
    varied = _varied_mechanism(results)
    tuned = {
        (row["assumption"], row["setting"]): row["uplift"]
        for row in results.rows("sensitivity", mechanism=varied, baseline=TUNED)
    }
    rows = [
        row | {"tuned": tuned.get((row["assumption"], row["setting"]))}
        for row in results.rows("sensitivity", mechanism=varied, baseline=results.today)
    ]
    return table(
        rows,
        Column("Assumption", lambda row: assumption_name(row["assumption"]), "name"),
        Column("Setting", lambda r: r["setting"] + (" (used)" if r["is_base"] else ""), "words"),
        number("Over today", "uplift", change),
        number(f"Over {TUNED}", "tuned", change),
        mark=lambda row: row["is_base"],
        source="sensitivity",
    )


def _backtest(results: Results) -> Group | None:
    rows = results.rows("backtest")
    overall = [row for row in rows if row["segment"] is None]
    segments = [row | {"size": abs(row["gap"] or 0)} for row in complete(rows, "segment")]
    segments = sorted(ranked(segments, "size"), key=lambda row: row["passed"] is not False)
    return part(
        "Back-test against held-out logs",
        pictures(results, evidence.backtest),
        say(*backtest_findings(results)),
        _backtest_table(results, overall),
        note(_BACKTEST_LIMIT if overall else None),
        small_print(results, "backtest"),
        fold(
            "By segment, worst first",
            _backtest_table(results, overall + segments, in_full=True),
            note(_SEGMENT_RULE if segments else None),
        ),
    )


def backtest_findings(results: Results) -> list[str]:
    if not (checks := results.rows("check_results", asset="backtest")):
        return []
    if not all(row["passed"] for row in checks):
        verdict = "Failed."
    elif gap := excused_gap(results):
        verdict = (
            f"Inconclusive: it passed despite a gap of {rough_share(gap)}, because the held-out"
            " logs are too few to tell that from chance."
        )
    elif results.rows("backtest", passed=False):
        verdict = "Passed overall, though not in every segment."
    else:
        verdict = "Passed."
    return [verdict, *(row["message"] for row in checks)]


def _backtest_table(results: Results, rows: list[Row], in_full: bool = False) -> Table | None:
    def measure(row: Row) -> str:
        label = _MONEY.get(row["measure"])
        return results.money(label) if label else "Share of slots filled"

    def figure(title: str, key: str) -> Column:
        def cell(row: Row) -> str:
            return (formats.share if row["measure"] == "fill_rate" else formats.amount)(row[key])

        return Column(title, cell, "number")

    segment = Column(
        "Segment", lambda row: formats.shortened(row["segment"] or "(all)", 200), "words"
    )
    verdict = figure("s.e. of logged", "logged_se"), number("Passed", "passed", formats.yes_or_no)
    return table(
        rows,
        *([segment] if in_full else []),
        Column("Measure", measure, "words"),
        figure("Logged", "logged"),
        figure("Simulated", "simulated"),
        number("Gap", "gap", change),
        *(verdict if in_full else []),
        source="backtest" if in_full else "",
    )


def _correlation(results: Results) -> Group | None:
    rows = results.rows("correlation_sweep")
    other = "" if results.lead == MATCHED else "Another plan, "
    return part(
        f"{other}{MATCHED}, if values are correlated across segments",
        pictures(results, sweeps.correlation) if results.logs.get("segments") != 1 else None,
        say(*correlation_findings(results)),
        small_print(results, "correlation_sweep"),
        fold(
            "At each correlation",
            table(
                rows,
                number("True correlation", "correlation", "{:g}".format),
                number("Held fixed, over today", "misfit_uplift", change),
                number("Refitted, over today", "uplift", change),
                number("Refitted, over the model’s best reserves", "uplift_over_tuned", change),
                number(f"Refitted, over {OPT_SB_FD}", "uplift_over_opt_sb", change),
                source="correlation_sweep",
            ),
            note("Bidders are taken to stay truthful." if rows else None),
        ),
    )


def correlation_findings(results: Results) -> list[str]:
    rows = complete(results.rows("correlation_sweep"), "uplift")
    if not rows:
        return []
    if results.logs.get("segments") == 1:
        return ["With one segment, there is nothing for values to be correlated across."]
    first, last = rows[0], rows[-1]
    main, finding = uplift_of(results, results.today, MATCHED), []
    if main and (kept := complete(rows, "misfit_uplift")):
        worst = min(kept, key=lambda row: row["misfit_uplift"])
        finding.append(
            f"The forecast for {MATCHED} is {rough_change(main.estimate)} over today. With that"
            f" plan held fixed, it is as low as {rough_change(worst['misfit_uplift'])}, at a"
            f" correlation of {worst['correlation']:g}."
        )
    finding.append(
        f"A plan fitted to the true correlation would give {rough_change(first['uplift'])} at"
        f" {first['correlation']:g} and {rough_change(last['uplift'])} at {last['correlation']:g}."
    )
    for base in rows:
        same = math.isclose(base["correlation"], base["fitted_correlation"])
        if main and same and abs(base["uplift"] - main.estimate) > _COARSE_GAP:
            finding.append(
                f"At {base['correlation']:g} the main comparison gives"
                f" {rough_change(main.estimate, 1)} and this sweep"
                f" {rough_change(base['uplift'], 1)}, so read its slope and not its level."
            )
    return finding
