"""Whether the plan can be run: incentives, prices, promotion and drift."""

from __future__ import annotations

from collections.abc import Callable

from ibpa_assets.auction.mechanisms import IBPA_ROBUST
from ibpa_assets.incentives.result import (
    ASSUMED,
    BINDING,
    COMMON_FACTOR,
    NEW_NAME,
    SECOND_AD,
    lying_pays,
)
from ibpa_assets.report import formats
from ibpa_assets.report.basis import after_budgets, before_budgets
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
from ibpa_assets.report.figures import evidence, outcomes
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import amount, change, quoted, rough_change, rough_share, share
from ibpa_assets.report.results import TUNED, Results, Row, column, complete, ranked
from ibpa_assets.report.sections.effort import small_print
from ibpa_assets.report.uplift import uplift_of

_RIVALS = {
    ASSUMED: "the rivals that the plan assumes",
    COMMON_FACTOR: "rivals whose value level the bidder sees",
    "fixed roster": "the same few rivals in every auction",
    "drifted priors": "rivals whose values have drifted",
}
_CHECKS = {
    "advice": "Advised",
    "backtest": "Back-test",
    "rehearsal": "Rehearsal",
    "audit": "Audit",
    "stress": "Stress test",
    "revenue": "Revenue against the current plan",
    "approval": "Approval",
}


def build(results: Results) -> Group | None:
    return section(
        "Can we run it?",
        _plan(results),
        _audit(results),
        _scarcity(results),
        _reserves(results),
        _drift(results),
    )


def _plan(results: Results) -> Group | None:
    checks = results.rows("promotion_checks")
    verdicts = {True: "passed", False: "failed", None: "not run"}
    return part(
        "The plan",
        say(*plan_findings(results), results.one("promotion").get("reason")),
        fold(
            "Checks for promotion",
            table(
                checks,
                Column("Check", lambda row: _CHECKS.get(row["name"]) or row["name"], "words"),
                Column("Verdict", lambda row: verdicts[row["passed"]], "name"),
                Column(
                    "Required", lambda row: formats.yes_or_no(row.get("required", True)), "name"
                ),
                words("Finding", "message"),
                source="promotion_checks",
            ),
        ),
    )


def plan_findings(results: Results) -> list[str]:
    if not (plan := results.one("auction_plan")):
        return []
    mechanism, scalar = plan["mechanism"], plan["best_scalar"]
    finding = [f"The plan runs {mechanism} with {plan['billing']} billing."]
    if mechanism == TUNED:
        finding = [f"The plan is today’s auction with the reserves of {TUNED}."]
    elif mechanism == scalar:
        finding = [f"The plan runs {mechanism}, the better of the two scalar-bid plans."]
    elif ahead := uplift_of(results, scalar, mechanism):
        finding.append(
            f"It earns {ahead.against(scalar)}, the better of the two scalar-bid plans"
            f"{before_budgets(results)}."
        )
        if plan["scalar_wins"] and not ahead.within_noise and mechanism != IBPA_ROBUST:
            finding.append("To make that one the plan, run again with --rule scalar.")
    if results.evidence.family_of(mechanism) == "fee":
        finding.append(
            "It charges VCG prices with reserves, and any entry fee is set from the rivals’ bids"
            " alone. So bidding one’s values is best whatever the rivals bid."
        )
    if withheld := results.one("counterfactual_metrics", mechanism=mechanism).get("withheld_share"):
        finding.append(
            f"It withholds {rough_share(withheld)} of the clicks that bidders win, where a winner"
            " declines the price. Those are not shown, and the revenue above allows for that."
        )
    return finding


def _audit(results: Results) -> Group | None:
    return part(
        "Does lying pay?",
        pictures(results, evidence.audit),
        say(*audit_findings(results)),
        small_print(results, "incentive_audit"),
        fold("The audit in full", *_audit_details(results.rows("incentive_audit"))),
    )


def audit_verdict(row: Row) -> str:
    """Whether lying pays, by a row of the table `incentive_audit`."""
    return lying_pays(row["truthful"], row["mean_gain"] or 0, row["worst_gain"] or 0)


def audit_findings(results: Results) -> list[str]:
    rows = results.rows("incentive_audit", mechanism=results.planned)
    if results.planned == TUNED and not rows and results.rows("incentive_audit"):
        return [
            f"{TUNED} is today’s auction, which does not claim to be truthful, so it is not"
            " audited. The chart and the table are about the other plans."
        ]
    others = [row for row in rows if row["scenario"] in (NEW_NAME, SECOND_AD)]
    finding = (
        [f"This is about {results.planned}."] if rows and results.planned != results.lead else []
    )
    rows = [row for row in rows if row not in others]
    unclear = [row for row in rows if audit_verdict(row) == "perhaps"]
    if honest := [row for row in rows if audit_verdict(row) == "no"]:
        bidders = formats.counted(honest[0]["types"], "sampled bidder")
        finding.append(
            f"Against {formats.listed([_rivals(row) for row in honest])}, no: the best lies of"
            f" {bidders} gain nothing beyond a small tolerance."
        )
    finding += [f"Against {_rivals(row)}, perhaps: {_unclear(row)}" for row in unclear]
    finding += [
        f"Against {_rivals(row)}, yes: lies change utility by {rough_change(row['mean_gain'])} on"
        f" average (the worst case by {rough_change(row['worst_gain'])} ±"
        f" {rough_share(row['worst_gain_se'])}), and payments by"
        f" {rough_change(-row['revenue_lost'])}."
        for row in rows
        if not row["truthful"]
    ]
    failed = [row["scenario"] for row in rows if not row["truthful"]]
    if failed and not set(failed) & set(BINDING):
        finding.append(
            "The guarantee covers only the assumed rivals, so re-estimate as they change."
        )
    return finding + [_on_identity(row) for row in others]


def _unclear(row: Row) -> str:
    return (
        f"utility changes by {change(row['mean_gain'])} ± {share(row['mean_gain_sampling_se'])} on"
        f" average, and the worst case by {change(row['worst_gain'])} ±"
        f" {share(row['worst_gain_se'])}. The audit passes that as possible noise."
    )


def _on_identity(row: Row) -> str:
    """What a bidder gains by a new name, or by shading its second ad."""
    is_name = row["scenario"] == NEW_NAME
    trick = "Bidding under a new name" if is_name else "Shading the bid of a second ad"
    if audit_verdict(row) == "perhaps":
        return f"{trick} may pay: {_unclear(row)}"
    if row["truthful"]:
        return f"{trick} gains nothing beyond a small tolerance."
    counted = "The stress test counts that" if is_name else "No forecast here allows for that"
    return (
        f"{trick} pays for {rough_share(row['lying_share'])} of the bidders tried. It changes"
        f" utility by {rough_change(row['mean_gain'])} on average (the worst case by"
        f" {rough_change(row['worst_gain'])}), and payments by"
        f" {rough_change(-row['revenue_lost'])}. {counted}."
    )


def _rivals(row: Row) -> str:
    return _RIVALS.get(row["scenario"]) or row["scenario"]


def _audit_details(rows: list[Row]) -> tuple[Table | None, Text | None]:
    def with_error(title: str, key: str, error: str, spell: Callable[[float], str]) -> Column:
        return Column(title, lambda row: f"{spell(row[key])} ± {share(row[error])}", "number")

    return table(
        rows,
        name("Mechanism", "mechanism"),
        name("Scenario", "scenario"),
        Column("Lying pays", audit_verdict, "name"),
        with_error("Mean gain", "mean_gain", "mean_gain_sampling_se", change),
        with_error("Worst gain", "worst_gain", "worst_gain_se", change),
        with_error("Revenue lost", "revenue_lost", "revenue_lost_se", share),
        number("Types losing money", "losing_share", share),
        number("Clicks withheld", "withheld_share", share),
        source="incentive_audit",
    ), note(
        "Gains are shares of truthful utility, ± one standard error. Each lie is scored on fresh"
        " draws, with the other bidders truthful. The worst case is the bidder whose lie"
        " looked best beforehand, so by chance it can score below the mean. “Perhaps” marks a"
        " gain past the tolerance that the audit passes as possible noise."
        if rows
        else None
    )


def _scarcity(results: Results) -> Group | None:
    rows = ranked(results.rows("clearing_prices"), "clearing_price")
    price = formats.amounts(column(rows, "clearing_price"))
    prices = table(
        rows,
        words("Segment", "segment"),
        number(results.money("Price per top-slot impression"), "clearing_price", price),
        number("Times the mean", "relative_price", _times),
        number("Offered inventory bought", "sold_share", share),
        source="clearing_prices",
    )
    return part(
        "Where audience is scarce",
        pictures(results, outcomes.clearing_prices) if len(rows) > 1 else None,
        say(scarcity(rows)),
        fold("Clearing prices", prices),
    )


def _reserves(results: Results) -> Group | None:
    logged = {row["segment"]: row["mean_reserve"] for row in results.rows("market_segments")}
    rows = ranked(results.rows("gsp_reserves"), "reserve_per_click")
    price = formats.amounts(column(rows, "reserve_per_click"))
    reserves = table(
        [row | {"logged": logged.get(row["segment"])} for row in rows],
        words("Segment", "segment"),
        number(results.money("Tuned reserve per click"), "reserve_per_click", price),
        number(results.money("Logged, on average"), "logged", price),
        source="gsp_reserves",
    )
    return part(
        "Without a new auction",
        say(tuning(results) if rows else None),
        fold(f"Reserves of {TUNED}", reserves),
    )


def scarcity(prices: list[Row]) -> str | None:
    if len(prices) == 1:
        return "There is only one segment."
    if not (prices := complete(prices, "relative_price")):
        return None
    most, least = prices[0], prices[-1]
    meaning = "A segment’s clearing price is what one more impression of it would earn."
    if most["relative_price"] - least["relative_price"] < 0.05:
        return f"{meaning} It is about the same in every segment."
    return (
        f"{meaning} Audience is scarcest in {quoted(most['segment'])}, at"
        f" {_times(most['relative_price'])} times the mean, and least scarce in"
        f" {quoted(least['segment'])}, at {_times(least['relative_price'])}."
    )


def tuning(results: Results) -> str | None:
    """In the figures of the first screen, or the model's own where the run has no range."""
    uplift, option = uplift_of(results, results.today, TUNED), results.evidence.option(TUNED)
    if uplift is None or option is None:
        return None
    finding = f"The reserves of {TUNED} can be applied now, and would"
    if option.span:
        is_gain = option.span.low > 0
        ends = " to ".join(dict.fromkeys(change(end, 0) for end in option.span))
        finding += f" change revenue by {ends}{after_budgets(results)}."
    else:
        is_gain = uplift.sign == "gain"
        finding += f" earn {uplift.against('today')}{before_budgets(results)}."
    if option.day_one_uplift is not None and not results.evidence.is_launched:
        finding += f" On day one the change is {rough_change(option.day_one_uplift)}."
    return finding if is_gain else f"{finding} These logs do not show that they gain."


def _drift(results: Results) -> Group | None:
    rows = ranked(results.rows("drift"), "value_distance")
    checks = results.rows("check_results", asset="drift")
    return part(
        "Drift since the last run",
        say(*column(checks, "message")),
        small_print(results, "drift"),
        fold(
            "By segment, most moved first",
            pictures(results, evidence.drift),
            table(
                rows,
                words("Segment", "segment"),
                number("Share before", "share_before", share),
                number("Share now", "share_now", share),
                number(results.money("Mean value before"), "mean_before", amount),
                number(results.money("Mean value now"), "mean_now", amount),
                number("Largest gap in CDF", "value_distance", share),
                source="drift",
            ),
        ),
    )


def _times(value: float | None) -> str:
    return formats.MISSING if value is None else f"{value:,.2f}"
