"""The headline and the paragraph for a head of monetisation."""

from __future__ import annotations

from dataclasses import dataclass

from ibpa_assets.counterfactual.uplift import clear_change, relative
from ibpa_assets.report.alerts import excused_gap
from ibpa_assets.report.formats import (
    counted,
    more_or_less,
    quoted,
    rough_change,
    rough_share,
    span,
)
from ibpa_assets.report.results import MATCHED, PUBLISHED, TUNED, Results, is_ibpa
from ibpa_assets.report.uplift import ASSUMPTIONS, Uplift, assumption_name, uplift_of

FEWEST_AUCTIONS, FEWEST_IN_SEGMENT = 100, 30
_FEWEST_REPLICATES = 10
_NOTABLE_CHANGE = 0.005  # in advertisers' surplus; anything less rounds to 0%


@dataclass(frozen=True)
class Answer:
    headline: str
    tone: str  # "gain", "loss" or "unsure"
    paragraph: str
    uplifts: list[tuple[str, Uplift]]


def answer_of(results: Results) -> Answer:
    today, tuned = uplift_of(results, results.today), uplift_of(results, TUNED)
    thin = thinness(results)
    headline, tone = _headline(results, today, tuned, thin is not None)
    sentences = [
        thin,
        _against_today(results, today),
        _against_tuned(tuned, "It" if today else MATCHED),
        _against_scalar(results),
        _beaten_by_another(results),
        _on_the_interval(results, today),
        _across_assumptions(today, tuned),
        _on_the_backtest(results),
        _on_advertisers(results),
        _on_the_plan(results),
    ]
    shown = {"against today’s auction": today, "against GSP with tuned reserves": tuned}
    uplifts = [(label, uplift) for label, uplift in shown.items() if uplift]
    return Answer(headline, tone, " ".join(filter(None, sentences)), uplifts)


def thinness(results: Results) -> str | None:
    """Why the logs cannot bear a conclusion, if they cannot."""
    if (auctions := results.logs.get("auctions")) is None:
        return None
    if auctions < FEWEST_AUCTIONS:
        return f"With only {counted(auctions, 'auction')}, every figure here is a rough guess."
    sizes = [row["auctions"] for row in results.rows("segment_probabilities")]
    sparse = sum(size for size in sizes if size < FEWEST_IN_SEGMENT)
    if 2 * sparse <= sum(sizes):
        return None
    return (
        f"Segments with fewer than {FEWEST_IN_SEGMENT} auctions each hold"
        f" {rough_share(sparse / sum(sizes))} of the traffic, so every figure here is a rough"
        " guess: use more logs or fewer segments."
    )


def _headline(
    results: Results, today: Uplift | None, tuned: Uplift | None, thin: bool
) -> tuple[str, str]:
    """The claim and its tone. The first reservation that applies is the one that is stated."""
    if thin:
        return "The logs are too thin to say whether IBPA would earn more", "unsure"
    if today is None:
        return "There is no revenue today to compare IBPA with", "unsure"
    if today.sign == "unsure":
        return "These logs cannot tell whether IBPA would earn more than today", "unsure"
    claim = f"IBPA would earn about {more_or_less(today.estimate)} than today"
    if results.rows("check_results", asset="backtest", passed=False):
        return f"{claim}, in a model that failed its back-test", "unsure"
    if today.sign == "loss":
        return claim + (", though not on every assumption" if today.reversible else ""), "loss"
    if today.reversible:
        return f"{claim}, but could lose on other assumptions", "unsure"
    if tuned and tuned.sign == "loss":
        return f"{claim}, but tuning today’s reserves would earn more still", "unsure"
    if tuned and tuned.sign == "unsure":
        return f"{claim}, but tuning today’s reserves may do as well", "unsure"
    scalar = _best_scalar(results)
    if (scalar and scalar.sign == "loss") or _beaten_by_another(results):
        return f"{claim}, but a simpler scalar-bid auction would earn more still", "unsure"
    if scalar and scalar.sign == "unsure":
        return f"{claim}, but a simpler scalar-bid auction may do as well", "unsure"
    if today.bounds is None:
        return f"{claim}, with no measure of how sure that is", "unsure"
    if today.rests_on_assumptions:
        least, most = today.range()
        claim += f", or {rough_share(least)} to {rough_share(most)} more on other assumptions"
    return claim, "gain"


def _against_today(results: Results, today: Uplift | None) -> str:
    logs = results.logs
    kind = "synthetic auction" if logs.get("synthetic") else "logged auction"
    basis = f"On {counted(logs['auctions'], kind)}, " if logs else ""
    if today is None:
        return f"{basis}today’s auction is simulated to earn nothing, so no uplift can be given."
    return (
        f"{basis}{MATCHED} (the truthful form of IBPA) is estimated to earn"
        f" {today.against('today’s auction')}."
    )


def _against_tuned(tuned: Uplift | None, subject: str) -> str | None:
    if tuned is None:
        return None
    rival = "which is today’s auction with the best reserve price for each segment"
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
        return f"It earns {more_or_less(scalar.estimate)} than {rival}, so that plan wins."
    return f"It cannot be told apart from {rival} ({rough_change(scalar.estimate)})."


def _beaten_by_another(results: Results) -> str | None:
    """By a scalar-bid auction that also beats all those that the paragraph always names."""
    metrics = {row["mechanism"]: row for row in results.rows("counterfactual_metrics")}
    named = {MATCHED, results.today, TUNED, results.one("auction_plan").get("best_scalar")}
    rivals = {key: row for key, row in metrics.items() if not is_ibpa(key)}
    for row in results.rows("disclosure_sweep", best=True):
        rivals[f"{row['mechanism']} disclosing {quoted(row['disclosure'])}"] = row
    if MATCHED not in metrics or not rivals:
        return None
    best = max(rivals, key=lambda key: rivals[key]["revenue"])
    leads = [clear_change(rivals[best], metrics[key]) or 0 for key in named & metrics.keys()]
    if min(leads) <= 0:
        return None
    lead = clear_change(rivals[best], metrics[MATCHED]) or 0
    return f"The best scalar-bid auction found is {best}, which earns {more_or_less(lead)} than it."


def _on_the_interval(results: Results, today: Uplift | None) -> str | None:
    if today is None:
        return None
    if not today.has_interval:
        return "No interval was computed, so how far more logs would move this is unknown."
    if (replicates := results.one("uplift_intervals")["replicates"]) < _FEWEST_REPLICATES:
        return f"The intervals rest on only {counted(replicates, 'resample')} of the logs."
    return None


def _across_assumptions(today: Uplift | None, tuned: Uplift | None) -> str | None:
    if today is None:
        return None
    if not today.cases:
        return "Other assumptions were not tried."
    if not today.moves_with():
        return "The other assumptions tried hardly move the uplift."
    sentence = (
        f"Across the assumptions tried, the uplift runs from {span(*today.range())} over today"
    )
    if tuned and tuned.cases:
        sentence += f" and from {span(*tuned.range())} over {TUNED}"
        if tuned.sign == "gain" and tuned.reversible:
            sentence += ", so on some of them tuned reserves would do better"
    widest = today.assumptions[0]
    sentence += f". What matters most is {_meaning(widest)} ({span(*today.range(widest))})"
    if (lowest := today.worst_assumption) and lowest != widest:
        sentence += f"; the low end comes from {_meaning(lowest)}"
    return f"{sentence}."


def _meaning(assumption: str) -> str:
    return ASSUMPTIONS.get(assumption, f"the {assumption_name(assumption)}")


def _on_the_backtest(results: Results) -> str | None:
    if (gap := excused_gap(results)) is None:
        return None
    return f"The back-test is inconclusive: the model missed held-out logs by {rough_share(gap)}."


def _on_advertisers(results: Results) -> str | None:
    after, before = (
        results.one("counterfactual_metrics", mechanism=name).get("advertiser_welfare")
        for name in (MATCHED, results.today)
    )
    if (moved := relative(after, before)) is None or abs(moved) < _NOTABLE_CHANGE:
        return None
    sentence = f"The surplus left to advertisers would be {more_or_less(moved, 'higher', 'lower')}"
    return sentence + (", and the estimate assumes that none of them leaves." if moved < 0 else ".")


def _on_the_plan(results: Results) -> str | None:
    planned = results.one("auction_plan").get("mechanism", MATCHED)
    if planned == MATCHED:
        return None
    sentence = f"The plan of this run is {planned}"
    if planned == PUBLISHED:
        sentence += ", the rule as published, which is not guaranteed to be truthful"
    if (uplift := uplift_of(results, results.today, planned)) is None:
        return f"{sentence}."
    return f"{sentence}: it earns {uplift.against('today')}."
