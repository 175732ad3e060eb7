"""From bid logs to the primitives of a market: traffic, clicks, bidders and values."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ibpa_assets.analysis.logs import BidLogs, BidMeans, Tally
from ibpa_assets.analysis.options import BidOptions, ClickOptions
from ibpa_assets.analysis.results import Bidders, QualityScores, Traffic
from ibpa_assets.analysis.step import Found, step
from ibpa_assets.core.findings import Findings
from ibpa_assets.estimation import checks
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.bidders.checks import (
    advertiser_accounts,
    bid_to_value_rows,
    check_behaviour,
)
from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.values.intervals import EXACT_BIDS, IntervalCounts, count_intervals
from ibpa_assets.estimation.values.pooled import SegmentValues, fit_segments
from ibpa_assets.estimation.values.valuation import Behaviour, ValueReader
from ibpa_assets.market import Distribution

_SUMS_TO_ONE = {"sum_to_one": "The probabilities are positive and sum to 1."}
_QUALITY_PIECES = 64


@step()
def bid_summary(logs: BidLogs) -> Found[BidMeans]:
    """Mean bids and logged quality scores: overall, by advertiser and by segment."""
    means = logs.means()
    facts = {"mean_bid": means.overall.mean_bid, "mean_quality": means.overall.mean_quality}
    return Found(means, Findings(facts=facts))


@step(checks=_SUMS_TO_ONE)
def segment_probabilities(logs: BidLogs) -> Found[Traffic]:
    """Each segment's share of the logged auctions."""
    tally = logs.tally("segment")
    findings = checks.check_segments(tally.probabilities, tally.auctions)
    return Found(Traffic(tally.auctions), findings)


@step(checks=_SUMS_TO_ONE)
def bidder_counts(logs: BidLogs) -> Found[Tally]:
    """The distribution of the number of bids in a logged auction."""
    return _counts(logs, "bidders")


@step(checks=_SUMS_TO_ONE)
def slot_counts(logs: BidLogs) -> Found[Tally]:
    """The distribution of the number of slots in a logged auction."""
    return _counts(logs, "slots")


def _counts(logs: BidLogs, of: Literal["bidders", "slots"]) -> Found[Tally]:
    tally = logs.tally(of)
    findings = checks.check_probabilities(tally.probabilities)
    findings.show(mean=float(tally.values @ tally.probabilities))
    return Found(tally, findings)


@step(
    checks={"monotone": "Slot effects start at 1, never rise and are never negative."},
    warnings={"identified": "The report measures every slot in use, apart from who appears in it."},
)
def slot_effects(logs: BidLogs, options: ClickOptions) -> Found[ClickModel]:
    """The click effect of each slot and segment, by Poisson quasi-maximum likelihood."""
    sample = logs.sample(options.sample_bids, options.seed)
    adjust = None if options.adjust_slot_effects else False
    model = fit_click_model(logs.click_report(), sample, logs.most_slots, adjust)
    findings = checks.check_click_model(model, logs.most_slots)
    findings.show(pseudo_r2=model.pseudo_r2, deviance_r2=model.deviance_r2, adjusted=model.adjusted)
    return Found(model, findings)


@step(checks={"positive": "Every quality score is positive and finite."})
def quality_scores(
    logs: BidLogs, means: BidMeans, clicks: ClickModel, options: ClickOptions
) -> Found[QualityScores]:
    """Each advertiser's quality score, from the bids or else the click model, and their
    distribution over bids."""
    names = logs.labels.with_anonymous()
    totals = {
        name: (each.bids, each.scored_bids, (each.mean_quality or 0) * each.scored_bids)
        for name, each in means.by_advertiser.items()
    }
    bids, scored_bids, total_score = np.array([totals.get(name, (0, 0, 0)) for name in names]).T
    qualities = Qualities.from_totals(bids, scored_bids, total_score, clicks.qualities)
    count = len(names) if names[-1] in totals else len(names) - 1
    listed = Qualities(qualities.scores[:count], qualities.sources[:count])
    sample = qualities.fill(logs.sample(options.sample_bids, options.seed))
    over_bids = Distribution.from_sample(sample.quality, pieces=_QUALITY_PIECES)
    findings = checks.check_qualities(listed)
    findings.show(mean=over_bids.mean)
    return Found(QualityScores(qualities, listed, over_bids), findings)


@step(warnings={"prices_match_replay": "Replaying the bids gives the prices that were paid."})
def bidding_behaviour(
    logs: BidLogs, clicks: ClickModel, qualities: Qualities, options: BidOptions
) -> Found[Bidders]:
    """How the logged auction charged, whether its bidders saw each other's bids or kept their own
    for days, and so which rule reads their values. Also what an auction's bidders share, and each
    advertiser's shading and regret."""
    sample = qualities.fill(logs.sample(options.sample_bids, options.seed))
    paid = logs.prices_paid(options.sample_bids, options.seed)
    others = partial(logs.other_columns, options.sample_bids, options.seed)
    judgement = judge_bidders(sample, clicks, logs.labels, options, options.seed, paid, others)
    reader = ValueReader.of(sample, clicks, options, judgement.behaviour)
    bounds = reader.bounds(sample)
    accounts = advertiser_accounts(sample, reader, bounds)
    findings = check_behaviour(judgement, reader, accounts, list(logs.labels.context_columns))
    if options.correlation is not None:  # a stated one overrules what standing bids show
        judgement = replace(judgement, behaviour=replace(judgement.behaviour, correlation=None))
    curve = bid_to_value_rows(sample, bounds)
    return Found(Bidders(judgement, options.correlation, accounts, curve), findings)


@step(
    checks={"ordered": "Each bid has one interval, and its lower end is not above its upper end."}
)
def value_bounds(
    logs: BidLogs,
    clicks: ClickModel,
    qualities: Qualities,
    behaviour: Behaviour,
    options: BidOptions,
) -> Found[IntervalCounts]:
    """How many bids give their value exactly, between two bounds, or only from below,
    and how many auctions had to be repaired to be envy-free."""
    sample = qualities.fill(logs.sample(options.sample_bids, options.seed))
    reader = ValueReader.of(sample, clicks, options, behaviour)
    counts = count_intervals(
        reader.with_bounds(map(qualities.fill, logs.batches())),
        len(logs.labels.segments),
        on_grid=logs.bids > EXACT_BIDS,
        truncated=reader.truncated,
    )
    return Found(counts, checks.check_value_bounds(counts, sample, logs.most_slots, reader))


@step(
    checks={"sum_to_one": "Each segment's masses sum to 1."},
    warnings={"converged": "Each estimate meets the Kuhn-Tucker conditions for a maximum."},
)
def valuation_distributions(
    counts: IntervalCounts, options: BidOptions
) -> Found[list[SegmentValues]]:
    """Turnbull's estimate of per-click values in each segment, over all advertisers."""
    fits = fit_segments(counts, options)
    return Found(fits, checks.check_pooled_values(fits))
