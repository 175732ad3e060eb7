"""The model's estimate before budgets, against each rival, in words."""

from __future__ import annotations

from ibpa_assets.counterfactual.uplift import clear_change, relative
from ibpa_assets.report.alerts import excused_gap
from ibpa_assets.report.basis import all_before_budgets
from ibpa_assets.report.blocks import Group, say, section
from ibpa_assets.report.formats import (
    counted,
    mechanism_name,
    more_or_less,
    quoted,
    rough_change,
    rough_share,
)
from ibpa_assets.report.results import MATCHED, TUNED, Results, is_ibpa
from ibpa_assets.report.uplift import Uplift, uplift_of

_FEWEST_REPLICATES = 10
_NOTABLE_CHANGE = 0.005  # in advertisers' surplus; anything less rounds to 0%


def build(results: Results) -> Group | None:
    if not results.rows("uplifts"):
        return None
    today, tuned = uplift_of(results, results.today), uplift_of(results, TUNED)
    thin = results.evidence.coverage.thinness
    return section(
        "The model’s estimate against the alternatives",
        all_before_budgets(results),
        say(
            thin and f"Every figure here is a rough guess, since {thin}.",
            _against_today(results, today),
            _against_tuned(tuned, "It" if today else results.lead),
            _against_scalar(results),
            _beaten_by_another(results),
            _on_advertisers(results),
        ),
        say(
            _on_the_interval(results, today),
            _on_the_backtest(results),
        ),
    )


def _against_today(results: Results, today: Uplift | None) -> str:
    logs = results.logs
    kind = "synthetic auction" if logs.get("synthetic") else "logged auction"
    basis = f"On {counted(logs['auctions'], kind)}, " if logs else ""
    if today is None:
        return f"{basis}today’s auction is simulated to earn nothing, so no uplift can be given."
    return (
        f"{basis}{mechanism_name(results.lead)} is estimated to earn"
        f" {today.against('today’s auction')}, if every assumption holds."
    )


def _against_tuned(tuned: Uplift | None, subject: str) -> str | None:
    if tuned is None:
        return None
    rival = "which is today’s auction with a tuned reserve for each segment"
    return f"{subject} earns {tuned.against(TUNED)}, {rival}."


def _best_scalar(results: Results) -> Uplift | None:
    best = results.one("auction_plan").get("best_scalar")
    return uplift_of(results, best) if best else None


def _against_scalar(results: Results) -> str | None:
    scalar = _best_scalar(results)
    if scalar is None or scalar.sign == "gain":
        return None
    rival = f"{scalar.baseline}, an optimal auction with one bid per advertiser"
    if scalar.sign == "loss":
        verdict = "so that plan wins" if results.lead == MATCHED else "if the estimates are exact"
        return f"It earns {more_or_less(scalar.estimate)} than {rival}, {verdict}."
    return f"It cannot be told apart from {rival} ({rough_change(scalar.estimate)})."


def _beaten_by_another(results: Results) -> str | None:
    """By a scalar-bid auction that also beats all those that the paragraph always names."""
    metrics = {row["mechanism"]: row for row in results.rows("counterfactual_metrics")}
    named = {results.lead, results.today, TUNED, results.one("auction_plan").get("best_scalar")}
    rivals = {key: row for key, row in metrics.items() if not is_ibpa(key)}
    for row in results.rows("disclosure_sweep", best=True):
        rivals[f"{row['mechanism']} disclosing {quoted(row['disclosure'])}"] = row
    if results.lead not in metrics or not rivals:
        return None
    best = max(rivals, key=lambda key: rivals[key]["revenue"])
    leads = [clear_change(rivals[best], metrics[key]) or 0 for key in named & metrics.keys()]
    if min(leads) <= 0:
        return None
    lead = clear_change(rivals[best], metrics[results.lead]) or 0
    return f"The best scalar-bid auction found is {best}, which earns {more_or_less(lead)} than it."


def _on_the_interval(results: Results, today: Uplift | None) -> str | None:
    if today is None:
        return None
    if not today.has_interval:
        return "No interval was computed, so how far more logs would move this is unknown."
    if (replicates := results.one("uplift_intervals")["replicates"]) < _FEWEST_REPLICATES:
        return f"The intervals rest on only {counted(replicates, 'resample')} of the logs."
    return None


def _on_the_backtest(results: Results) -> str | None:
    if (gap := excused_gap(results)) is None:
        return None
    return f"The back-test is inconclusive: the model missed held-out logs by {rough_share(gap)}."


def _on_advertisers(results: Results) -> str | None:
    after, before = (
        results.one("counterfactual_metrics", mechanism=name).get("advertiser_welfare")
        for name in (results.lead, results.today)
    )
    if (moved := relative(after, before)) is None or abs(moved) < _NOTABLE_CHANGE:
        return None
    sentence = f"The surplus left to advertisers would be {more_or_less(moved, 'higher', 'lower')}"
    return sentence + (", and the estimate assumes that none of them leaves." if moved < 0 else ".")
