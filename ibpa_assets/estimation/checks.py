"""Checks on each estimated primitive, and what a reader should be told about it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ibpa_assets.core.findings import Findings
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.estimate import Estimate
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.rules import INTERVALS
from ibpa_assets.estimation.values.bounds import hides_low_bids, lacks_competition
from ibpa_assets.estimation.values.intervals import IntervalCounts
from ibpa_assets.estimation.values.pooled import SegmentValues
from ibpa_assets.estimation.values.valuation import ValueReader
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN

_ROUNDING = 1e-9
_THIN_AUCTIONS = 30
_MOST_THIN_TRAFFIC = 0.25
# A smaller drop from one slot to the next multiplies any error in the prices by over twenty.
_NARROW_DROP = 0.05
_MOST_REPAIRED = 0.5
_WILD_RATIO = 30  # of the largest bid to the 99th percentile
_MOST_EXTRAPOLATED = 0.05
_LEAST_SPREAD = 0.1  # of log values: below it, a plan can all but predict each bid
_NOTABLE_EMPTY_SHARE = 0.005
_NEARLY_ALL = 0.99
# Bids move together in a segment whose correlation passes both a size and some standard errors.
_MOST_CORRELATION = 0.15
_CLEAR_ERRORS = 3
_MOST_CORRELATED_BIDS = 0.05


def check_probabilities(probabilities: np.ndarray) -> Findings:
    findings, total = Findings(), probabilities.sum()
    proper = abs(total - 1) < _ROUNDING and probabilities.min() > 0
    findings.check("sum_to_one", proper, f"They sum to {total:.9g}.")
    return findings


def check_segments(probabilities: np.ndarray, auctions: np.ndarray) -> Findings:
    """Both arrays have shape [segments]."""
    findings = check_probabilities(probabilities)
    thin = auctions < _THIN_AUCTIONS
    count, share = int(thin.sum()), probabilities[thin].sum()
    if count:
        (findings.warn if share > _MOST_THIN_TRAFFIC else findings.note)(
            f"Segments with under {_THIN_AUCTIONS} auctions, of which there are {count:,}, hold "
            f"{share:.1%} of the traffic. The data are too thin to say much about them."
        )
    findings.show(thin_segments=count)
    return findings


def check_click_model(model: ClickModel, slots_in_use: int) -> Findings:
    findings, effects = Findings(), model.slot_effects
    if model.adjusted:
        findings.note(
            "Slot effects allow for the logged quality scores, since an ad ranks higher when its "
            "score is higher."
        )
    ordered = effects[0] == 1 and effects[-1] >= 0 and (np.diff(effects) <= 0).all()
    findings.check("monotone", ordered, f"They run from {effects[0]:.3g} to {effects[-1]:.3g}.")
    doubts = _doubts_on_slots(model, slots_in_use) if slots_in_use > 1 else []
    message = " ".join(doubts) or "Every slot in use has its effect."
    findings.check("identified", not doubts, message)
    return findings


def _doubts_on_slots(model: ClickModel, slots_in_use: int) -> list[str]:
    doubts = []
    for flags, fault in (
        (~model.measured, "The click report has no impressions in {}, so a power law stands in."),
        (
            model.confounded,
            "No clicked advertiser links {} to the top slot, so raw click rates stand in, which "
            "mix the slot's effect with its advertisers' quality.",
        ),
        (model.slot_effects == 0, "Nobody clicked in {}, which count as worthless."),
    ):
        if len(slots := np.flatnonzero(flags[:slots_in_use]) + 1):
            named = f"slots {', '.join(map(str, slots))}" if len(slots) > 1 else f"slot {slots[0]}"
            doubts.append(fault.format(named))
    below_top = np.unique(model.slot_effects[:slots_in_use])[:-1]
    if len(below_top) and below_top[-1] > 1 - _NARROW_DROP:
        doubts.append(
            f"The top slots' effects differ by only {1 - below_top[-1]:.1%}, so the values that "
            "their prices imply are very uncertain."
        )
    if not model.converged:
        doubts.append("The click model did not converge: advertisers hardly change slots.")
    return doubts


def check_qualities(qualities: Qualities) -> Findings:
    findings, scores, sources = Findings(), qualities.scores, qualities.sources
    usable = (np.isfinite(scores) & (scores > 0)).all()
    findings.check("positive", usable, f"They run from {scores.min():.3g} to {scores.max():.3g}.")
    if "none" in sources:
        findings.note(
            "No bid has a quality score and no bidder is in a click report, so each is 1."
        )
    elif "clicks" in sources:
        findings.note("The bids carry no quality scores, so they come from the click model.")
    if guessed := int(np.sum(sources == "average")):
        findings.note(
            f"Advertisers with no quality score get the average: {guessed:,} of {len(scores):,}."
        )
    return findings


def check_value_bounds(
    counts: IntervalCounts, sample: AuctionLog, slots_in_use: int, reader: ValueReader
) -> Findings:
    """How the bids were read: what had to be repaired or assumed, and any wild bid."""
    findings, intervals, totals = Findings(), counts.intervals, counts.totals
    bids, distinct = totals.bids.sum(), len(intervals.bids)
    ordered = (intervals.lower <= intervals.upper).all() and intervals.bids.sum() == bids
    findings.check("ordered", ordered, f"{bids:,} bids give {distinct:,} distinct intervals.")
    repaired = totals.repaired.sum() / totals.auctions.sum()
    findings.show(repaired_share=repaired, distinct_intervals=distinct)
    if repaired:
        (findings.warn if repaired > _MOST_REPAIRED else findings.note)(
            f"{repaired:.1%} of auctions were not envy-free at the estimated slot effects, and "
            "were repaired before values were read from them."
        )
    if reader.behaviour.rule.name == INTERVALS and slots_in_use > 1:
        findings.note(
            "Values are read by the paper's intervals rule, which is biased however bidders play. "
            "The sensitivity table has the other two rules."
        )
    if totals.fallbacks.any():
        findings.note(
            f"The printed repair had no solution in {totals.fallbacks.sum():,} auctions, so their "
            "prices were weighted instead."
        )
    if hides_low_bids(sample):
        findings.note(
            "The logs hold next to no bids under their reserves, so such bidders are taken as "
            "unseen. Values under the lowest reserves count as zero."
        )
    if lacks_competition(sample) and reader.behaviour.rule.envy_free:
        findings.warn(
            "Hardly any auction has two bids, so each top bid is taken as its bidder's value."
        )
    high_bid = np.quantile(sample.bid, 0.99, method="lower")
    if counts.largest_bid > _WILD_RATIO * high_bid:
        findings.warn(
            f"The largest bid is {counts.largest_bid:,.4g}, while 99% are at most "
            f"{high_bid:,.4g}. Check it. The sensitivity table shows what rests on the highest "
            "bids."
        )
    return findings


def check_pooled_values(fits: Sequence[SegmentValues]) -> Findings:
    findings = Findings()
    gap = max(abs(fit.distribution.mass.sum() - 1) for fit in fits)
    findings.check("sum_to_one", gap < _ROUNDING, f"The largest gap from 1 is {gap:.1g}.")
    converged = sum(fit.converged for fit in fits)
    message = f"{converged:,} of {len(fits):,} estimates converged."
    findings.check("converged", converged == len(fits), message)
    if borrowed := sum(fit.borrowed for fit in fits):
        findings.note(
            f"No value is bounded from above in {borrowed:,} of the segments, so Turnbull's "
            "estimate there is that of all segments together."
        )
    return findings


def check_market(estimate: Estimate, logged_bids: int) -> Findings:
    """The priors' tops and spreads, and what was sampled, imputed or pooled to make them."""
    findings, market, pooling = Findings(), estimate.market, estimate.values.pooling
    findings.show(
        priors=len(estimate.priors),
        advertisers=len(market.advertisers),
        mean_bidders=market.bidder_counts.mean,
        fingerprint=market.fingerprint,
    )
    _check_priors(estimate, findings)
    if (sampled := estimate.bids.sum()) < logged_bids:
        findings.note(
            f"The market rests on a sample of auctions with {sampled:,} of the {logged_bids:,} "
            "bids."
        )
    empty = 1 - market.segments.probabilities @ estimate.logged
    if empty >= _NOTABLE_EMPTY_SHARE:
        findings.note(
            f"An estimated {empty:.1%} of auctions draw no bid and so are not in the logs. "
            "Simulated figures per auction count them."
        )
    _describe_contexts(market, findings)
    _warn_of_shared_shocks(estimate, findings)
    if pooling and (slope := pooling.slope):
        findings.show(held_out_slope_of_scales=slope.estimate, its_standard_error=slope.error)
    if pooling and (kept := pooling.mean_kept(estimate.bids)) < _NEARLY_ALL:
        findings.note(
            f"Held-out auctions bear out only {kept:.0%} of the differences between advertisers' "
            "scales, so the rest is pooled."
        )
    return findings


def _check_priors(estimate: Estimate, findings: Findings) -> None:
    bids, values = estimate.bids.sum(axis=1), estimate.values
    above = np.average(values.extrapolated, weights=bids)
    findings.check(
        "tops_are_seen",
        above <= _MOST_EXTRAPOLATED,
        f"{above:.1%} of values lie above those that the logs reveal, and are extrapolated.",
    )
    if values.spreads is None:
        findings.check("values_are_private", True, "One prior is assumed for all advertisers.")
        return
    spread = np.average(values.spreads, weights=bids)
    message = f"Given advertiser and segment, log values have a deviation of {spread:.2f}."
    if spread < _LEAST_SPREAD:
        message += (
            " A plan would price close to bids that advertisers are free to lower, so the uplift"
            ' may not last. Compare with priors = "pooled".'
        )
    findings.check("values_are_private", spread >= _LEAST_SPREAD, message)


def _describe_contexts(market: Market, findings: Findings) -> None:
    if (contexts := market.contexts) is None:
        return
    findings.show(contexts=len(contexts), unseen_share=contexts.shares[UNSEEN])
    (findings.warn if contexts.shares[UNSEEN] > _MOST_THIN_TRAFFIC else findings.note)(
        f"The log value levels of the {len(contexts):,} contexts have a deviation of "
        f"{contexts.errors[UNSEEN]:.2f}. An estimated {contexts.shares[UNSEEN]:.1%} of auctions "
        "to come are in contexts that these logs never saw."
    )


def _warn_of_shared_shocks(estimate: Estimate, findings: Findings) -> None:
    if estimate.values.auction_correlation is None:
        return
    correlation, error = estimate.values.auction_correlation
    correlated = correlation > np.maximum(_MOST_CORRELATION, _CLEAR_ERRORS * error)
    bids = estimate.bids.sum(axis=0) * correlated
    if (share := bids.sum() / estimate.bids.sum()) > _MOST_CORRELATED_BIDS:
        worst = (bids * correlation).argmax()
        findings.warn(
            f"Bids in one auction move together in segments with {share:.0%} of the bids, such as "
            f"{estimate.market.segments.names[worst]} (correlation "
            f"{min(correlation[worst], 1):.2f}). Bidders there see something that the segments "
            "leave out, which the model takes for private information. If the logs have that "
            "attribute, add it to context_by."
        )
