"""From an auction log and a click model to a market."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ibpa_assets.estimation.bounds import Bounds, hides_low_bids, lacks_competition, value_bounds
from ibpa_assets.estimation.clicks import ClickModel
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.observations import Observations, held_out_auctions
from ibpa_assets.estimation.participation import Turnout, fit_participation
from ibpa_assets.estimation.pooled import EXACT_BIDS, SegmentValues, count_intervals, fit_segments
from ibpa_assets.estimation.priors import Pooling, Values, blend, fit_values, refit_values
from ibpa_assets.estimation.quality import Qualities
from ibpa_assets.estimation.targeting import personal_targeting
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments
from ibpa_assets.settings.estimation import EstimationSettings

# No logged bid stands for more than this many bidders that the reserve hid.
_MOST_HIDDEN = 25.0
_MOST_PIECES = 256


@dataclass(frozen=True, eq=False)
class Estimate:
    """A market, and what lies behind it.

    `logged[t]` is the chance that an auction of the segment draws a bid and so is logged. `bids`
    and `wanting` are by entry of `priors` and segment. `untargeted` counts, for each of the
    market's advertisers, the segments that it is known not to want.
    """

    market: Market
    values: Values
    priors: list[Prior]
    logged: np.ndarray
    bids: np.ndarray
    wanting: np.ndarray
    untargeted: np.ndarray
    truncated: bool


def bound_batches(
    batches: Iterable[AuctionLog],
    sample: AuctionLog,
    clicks: ClickModel,
    settings: EstimationSettings,
) -> Iterator[tuple[AuctionLog, Bounds]]:
    """Each batch with its bounds, which a second thread works out while the next is read."""
    top = settings.top_bids == "values" or lacks_competition(sample)
    rules = settings.valuation_rule, settings.icc_repair, top, hides_low_bids(sample)
    effects = clicks.slot_effects
    with ThreadPoolExecutor(1) as pool:
        started = ((log, pool.submit(value_bounds, log, effects, *rules)) for log in batches)
        waiting = list(islice(started, 1))
        while waiting:
            log, bounds = waiting.pop()
            waiting += islice(started, 1)
            yield log, bounds.result()


def estimate_market(
    log: AuctionLog,
    clicks: ClickModel,
    labels: Labels,
    settings: EstimationSettings,
    seed: int = 0,
    *,
    pooling: Pooling | None = None,
    pooled: Sequence[SegmentValues] | None = None,
    traffic: np.ndarray | None = None,
) -> Estimate:
    """Estimate every primitive.

    Where `log` is a sample, `traffic` and `pooled` give the whole log's auctions and Turnbull
    estimates by segment. With `pooling`, this is a repeat of an earlier estimate: it keeps that
    one's choices, and leaves out the newcomer and the advertisers that made no bid.
    """
    size, rng = len(labels.segments), np.random.default_rng([seed, 11])
    qualities = Qualities.of(log, clicks.qualities)
    log, truncated = qualities.fill(log), hides_low_bids(log)
    ((_, bounds),) = bound_batches([log], log, clicks, settings)
    seen = Observations.of(log, bounds, (len(labels.advertisers) + 1, size), truncated)
    if settings.priors == "pooled":
        if pooled is None:
            counts = count_intervals([(log, bounds)], size, len(log.bid) > EXACT_BIDS, truncated)
            pooled = fit_segments(counts, settings)
        values = _pooled_values(log, seen, pooled, truncated)
    elif pooling is None:
        values = fit_values(seen, log.per_bid(held_out_auctions(log, rng)), settings, rng)
    else:
        values = refit_values(seen, pooling, settings, rng)

    prior, classes = values.prior_of[seen.advertiser], len(values.marginals)
    bids = np.bincount(prior * size + seen.segment, minlength=classes * size).reshape(-1, size)
    weight = np.minimum(1 / np.maximum(values.visibility, 1e-9), _MOST_HIDDEN)
    turnout = Turnout.of(log, size, truncated)
    breadth, skipped = None, np.zeros(seen.shape[0], int)
    if settings.priors != "pooled":
        breadth, skipped = personal_targeting(seen, values.prior_of, bids)
    visible = _visible(prior, log.per_bid(turnout.stratum_of), weight, classes, turnout)
    taking_part = fit_participation(turnout, bids, visible, breadth)
    auctions = np.maximum(turnout.counts.sum(axis=1), 1e-3)
    logged = turnout.by_segment(auctions) / turnout.by_segment(auctions / taking_part.logged)
    if traffic is None:
        traffic = np.maximum(turnout.by_segment(auctions), 0.5)

    names = labels.with_anonymous()
    priors = _priors(values, taking_part.wanting, names, settings.correlation)
    potential = np.bincount(seen.advertiser, weight, seen.shape[0])
    within = taking_part.class_shares / np.bincount(values.prior_of, potential)
    shares = potential * within[values.prior_of]
    newcomer = None
    if pooling is None:
        usual = _newcomer(values, priors, taking_part.wanting, shares, settings.correlation)
        name = labels.unused_name("(newcomer)")
        newcomer = Advertiser(name, usual, quality=float(shares @ qualities.scores))
    listed = (seen.bids > 0) | ((np.arange(len(names)) < len(labels.advertisers)) & bool(newcomer))
    advertisers = tuple(
        Advertiser(
            names[a],
            newcomer.prior if newcomer and not seen.bids[a] else priors[values.prior_of[a]],
            float(values.scales[a]),
            float(qualities.scores[a]),
            float(shares[a] or 0.1 / len(log.bid)),
        )
        for a in np.flatnonzero(listed)
    )
    market = Market(
        Segments(labels.segments, traffic / logged, clicks.segment_effects, labels.attributes),
        clicks.slot_effects,
        advertisers,
        taking_part.bidders,
        Counts(*np.unique(log.slots, return_counts=True)),
        qualities.spread(log),
        _reserves(log, size, 1 / taking_part.logged[turnout.stratum_of]),
        newcomer,
    )
    untargeted = (skipped + (taking_part.wanting == 0).sum(axis=1)[values.prior_of]) * (shares > 0)
    return Estimate(
        market, values, priors, logged, bids, taking_part.wanting, untargeted[listed], truncated
    )


def _pooled_values(
    log: AuctionLog, seen: Observations, fits: Sequence[SegmentValues], truncated: bool
) -> Values:
    marginals = [_compact(fit.distribution) for fit in fits]
    visibility = np.ones(len(log))
    if truncated:
        for values, own in zip(marginals, log.by_segment(len(fits)), strict=True):
            visibility[own] = values.share_at_least(log.reserve[own] * (1 - 1e-9))
    tails = np.array([fit.extrapolated for fit in fits])[seen.segment]
    nobody = np.zeros(seen.shape[0], int)
    return Values(nobody, nobody + 1.0, [marginals], log.per_bid(visibility), tails.mean()[None])


def _compact(values: Distribution) -> Distribution:
    """Merge light neighbouring pieces, least of all near the top."""
    if len(values.mass) <= _MOST_PIECES:
        return values
    cuts = np.searchsorted(values.cumulative[1:], 1 - np.linspace(1, 0, _MOST_PIECES)[1:-1] ** 2.5)
    heavy = np.flatnonzero(values.mass > 2 / _MOST_PIECES)
    last = len(values.mass) - 1
    ends = np.unique(np.clip(np.concatenate([cuts, heavy, heavy - 1, [last - 1, last]]), 0, last))
    starts = np.append(0, ends[:-1] + 1)
    mass = np.add.reduceat(values.mass, starts)
    return Distribution(values.lower[starts], values.upper[ends], mass)


def _visible(
    prior: np.ndarray, stratum: np.ndarray, weight: np.ndarray, classes: int, turnout: Turnout
) -> np.ndarray:
    """The share of each class's bidders that each stratum's reserves let into the log."""
    strata = len(turnout.counts)
    seen, potential = (
        np.bincount(prior * strata + stratum, w, classes * strata).reshape(classes, strata)
        for w in (None, weight)
    )
    overall = (seen.sum(axis=0) + 1e-6) / (potential.sum(axis=0) + 1e-6)
    return (seen + overall) / (potential + 1)


def _priors(
    values: Values, wanting: np.ndarray, names: Sequence[str], correlation: float
) -> list[Prior]:
    own_fits = values.pooling.classes.own_fits if values.pooling else ()
    titles = {values.prior_of[a]: f"own fit of {names[a]}" for a in own_fits}
    shared = [index for index in range(len(wanting)) if index not in titles]
    titles |= {index: f"class {number}" for number, index in enumerate(shared, 1)}
    return [
        Prior(
            tuple(m if rate >= 1 else m.thinned(rate) for m, rate in zip(own, rates, strict=True)),
            correlation,
            titles[index] if values.pooling else "pooled",
        )
        for index, (own, rates) in enumerate(zip(values.marginals, wanting, strict=True))
    ]


def _newcomer(
    values: Values, priors: list[Prior], wanting: np.ndarray, shares: np.ndarray, correlation: float
) -> Prior:
    """In each segment, the values of a bidder drawn from the population."""
    if len(priors) == 1 and np.ptp(values.scales) < 1e-3:
        return priors[0]
    nodes = (np.arange(12) + 0.5) / 12
    scales = np.array(
        [
            np.quantile(values.scales[own], nodes, weights=shares[own], method="inverted_cdf")
            for own in values.prior_of == np.arange(len(priors))[:, None]
        ]
    )
    weights = np.bincount(values.prior_of, shares)[:, None] * wanting
    marginals = []
    for t, column in enumerate(weights.T):
        present = np.flatnonzero(column)
        parts = [values.marginals[c][t] for c in present]
        mixed = blend(parts, column[present], scales[present])
        marginals.append(mixed.thinned(min(column.sum(), 1)))
    return Prior(tuple(marginals), correlation, "newcomer")


def _reserves(log: AuctionLog, segments: int, weight: np.ndarray) -> tuple[Distribution, ...]:
    """Each segment's reserves over all auctions, where a logged one stands for `weight` of them."""
    if np.ptp(log.reserve) == 0:
        return (Distribution.points(log.reserve[:1]),) * segments
    overall = Distribution.from_sample(log.reserve, weight, 48)
    return tuple(
        Distribution.from_sample(log.reserve[own], weight[own], 48) if len(own) else overall
        for own in log.by_segment(segments)
    )
