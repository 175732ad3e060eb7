"""Priors for advertisers whose bids stand: one for each class, and none for any one advertiser.

Such an advertiser's history gives its values away, so a prior of its own would only bill it its
old bids, which it is free to lower. The publisher is credited with knowing which kind of segments
it targets, and nothing more.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from ibpa_assets.estimation.bidders.standing import FRESH, successive
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.priors.classes import choose_classes
from ibpa_assets.estimation.priors.fitting import Values
from ibpa_assets.estimation.priors.noise import Scores
from ibpa_assets.estimation.priors.observations import (
    HELD_OUT_SHARE,
    Observations,
    effective_number,
)
from ibpa_assets.estimation.priors.scales import fit_regression
from ibpa_assets.estimation.priors.shapes import ClassShape
from ibpa_assets.estimation.priors.targeting import UNTARGETED_EVIDENCE
from ibpa_assets.estimation.values.bounds import Bounds
from ibpa_assets.estimation.values.tails import capped_at
from ibpa_assets.market import Distribution

# A class of fewer advertisers would give their values away. If all standing advertisers together
# are fewer, their prior is fitted to everybody's bids.
FEWEST_IN_CLASS = 15
_FEWEST_VECTORS = 5  # to measure a correlation
_MOST_REPEATS, _ASSIGNMENT_ROUNDS = 5, 4
_SILVERMAN, _WIDEST_KERNEL = 1.06, 0.9
_SMOOTH_PIECES = 128


def standing_classes(
    observations: Observations, is_standing: np.ndarray, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Each advertiser's class, by where it bids alone, or `FRESH`. Shape [advertisers].

    Only an advertiser's first few bids in a segment count, so that large ones do not decide the
    classes. Their number is chosen on held-out advertisers.
    """
    class_of = np.where(is_standing, 0, FRESH)
    present = is_standing & (observations.bids > 0)
    most = min(most, int(present.sum()) // FEWEST_IN_CLASS)
    if most < 2 or observations.segments == 1:
        return class_of
    _, _, pair = observations.pairs
    sizes, repeat = np.bincount(pair), np.empty(len(pair), int)
    repeat[np.argsort(pair, kind="stable")] = np.arange(len(pair))
    repeat -= (np.cumsum(sizes) - sizes)[pair]
    pairs = observations.take((repeat < _MOST_REPEATS) & is_standing[observations.advertiser])
    fit = fit_regression(pairs, np.zeros(pairs.advertisers, int))
    held_out = (rng.random(pairs.advertisers) < HELD_OUT_SHARE)[pairs.advertiser]
    without_values = replace(fit, scores=Scores(*np.zeros(np.shape(fit.scores))))
    labels = choose_classes(pairs, without_values, held_out, most, rng).class_of
    labels = _likeliest_classes(observations.take(is_standing[observations.advertiser]), labels)
    sizes = np.bincount(labels[present], minlength=labels.max() + 1)
    labels = np.where(sizes[labels] >= FEWEST_IN_CLASS, labels, sizes.argmax())
    class_of[is_standing] = np.unique(labels[is_standing], return_inverse=True)[1]
    return class_of


def _likeliest_classes(observations: Observations, labels: np.ndarray) -> np.ndarray:
    """Assign again on all bids, which also show the segments that an advertiser stays out of.

    Each goes to the class with the highest log(its share) + sum over t of bids_t * log Pr(t | it).
    """
    ones = np.ones(len(observations.segment))
    bids = csr_array((ones, (observations.advertiser, observations.segment)), observations.shape)
    for _ in range(_ASSIGNMENT_ROUNDS):
        members = np.eye(labels.max() + 1)[labels] * (observations.bids > 0)[:, None]
        profiles = bids.T @ members + 1
        likelihood = bids @ np.log(profiles / profiles.sum(axis=0))
        labels = np.argmax(likelihood + np.log(members.sum(axis=0) + 0.5), axis=1)
    return labels


def fit_standing_values(
    observations: Observations, class_of: np.ndarray, used: np.ndarray, options: EstimationOptions
) -> Values:
    """A level for each class and segment, and one smooth shape for each class.

    Bids weigh equally, as they do in today's revenue. Every standing advertiser must have a class
    from 0 up, and the result describes those advertisers and their bids only.

    Args:
        class_of: From `standing_classes`. Shape [advertisers].
        used: The advertisers whose values the fit may see. Shape [advertisers].
    """
    standing = class_of != FRESH
    too_few = np.count_nonzero(observations.bids[standing]) < FEWEST_IN_CLASS
    training = observations.take((used & (standing | too_few))[observations.advertiser])
    # A class that made no bid here joins the first of those that did.
    class_of = np.maximum(class_of, 0)
    present = np.bincount(class_of, training.bids) > 0
    class_of, classes = ((np.cumsum(present) - 1) * present)[class_of], int(present.sum())
    as_classes = replace(
        training, shape=(classes, training.segments), advertiser=class_of[training.advertiser]
    )
    fit = fit_regression(as_classes, np.arange(classes))
    value_levels = fit.value_levels[as_classes.advertiser, training.segment]
    residuals = np.array([training.low, training.high, training.floor]) - value_levels
    marginals, extrapolated = [], []
    for index, spread in enumerate(fit.spreads):
        rows = as_classes.advertiser == index
        one_segment = np.zeros(rows.sum(), int)
        shape = ClassShape(residuals[:, rows], one_segment, 1, spread, options.outlier_share)
        smooth = _smoothed(shape.overall(), effective_number(training.pairs[2][rows]))
        smooth = capped_at(smooth, options.cap_quantile)
        marginals.append(
            [smooth.scaled(np.exp(value_level)) for value_level in fit.value_levels[index]]
        )
        extrapolated.append(shape.mass[-1])
    return Values(
        prior_of=class_of,
        scales=np.ones(len(class_of)),
        marginals=marginals,
        visibility=_visibility(observations, class_of, standing, marginals),
        extrapolated=np.array(extrapolated),
        spreads=fit.spreads,
        standing_classes=classes,
    )


def joined(fresh: Values, standing: Values, is_standing: np.ndarray, rows: np.ndarray) -> Values:
    """One set of values, with the standing classes last. `rows` marks the standing bids."""
    assert fresh.spreads is not None and standing.spreads is not None
    visibility = np.empty(len(rows))
    visibility[rows], visibility[~rows] = standing.visibility, fresh.visibility
    return replace(
        fresh,
        prior_of=np.where(is_standing, len(fresh.marginals) + standing.prior_of, fresh.prior_of),
        scales=np.where(is_standing, 1.0, fresh.scales),
        marginals=[*fresh.marginals, *standing.marginals],
        visibility=visibility,
        extrapolated=np.append(fresh.extrapolated, standing.extrapolated),
        spreads=np.append(fresh.spreads, standing.spreads),
        standing_classes=standing.standing_classes,
    )


def _smoothed(values: Distribution, evidence: float) -> Distribution:
    """A kernel estimate of log values that keeps their mean, variance and range.

    log V' = m + sqrt(1 - h^2) * (log V - m) + h * s * Z, for mean m, deviation s, a standard
    normal Z and Silverman's h = 1.06 * evidence^(-1/5). Without it, a plan would price at the
    exact values of today's large advertisers.
    """
    centres = np.log((values.lower + values.upper) / 2)
    mean = values.mass @ centres
    deviation = np.sqrt(values.mass @ (centres - mean) ** 2)
    if deviation < 1e-6:
        return values
    width = min(_SILVERMAN * evidence ** (-1 / 5), _WIDEST_KERNEL)
    centres = mean + np.sqrt(1 - width**2) * (centres - mean)
    lowest = max(values.lower[0], np.exp(mean - 6 * deviation))
    knots = np.geomspace(lowest, values.upper[-1], _SMOOTH_PIECES + 1)
    cdf = ndtr((np.log(knots[1:-1, None]) - centres) / (width * deviation)) @ values.mass
    return Distribution(knots[:-1], knots[1:], np.maximum(np.diff(cdf, prepend=0, append=1), 0))


def _visibility(
    observations: Observations,
    class_of: np.ndarray,
    standing: np.ndarray,
    marginals: list[list[Distribution]],
) -> np.ndarray:
    """For each standing bid, the chance that a value of its class meets its reserve."""
    bids = observations.take(standing[observations.advertiser])
    visibility = np.ones(len(bids.segment))
    truncated = np.flatnonzero(np.isfinite(bids.floor))
    cell = (class_of[bids.advertiser] * bids.segments + bids.segment)[truncated]
    order = np.argsort(cell, kind="stable")
    cells, starts = np.unique(cell[order], return_index=True)
    for code, rows in zip(cells, np.split(truncated[order], starts)[1:], strict=True):
        marginal = marginals[code // bids.segments][code % bids.segments]
        visibility[rows] = marginal.share_at_least(np.exp(bids.floor[rows]))
    return visibility


def measure_correlation(
    log: AuctionLog, bounds: Bounds, class_of: np.ndarray, rng: np.random.Generator
) -> float | None:
    """The Gaussian copula correlation of standing advertisers' values across segments.

    Each value becomes a normal score z within its class and segment. The correlation is
    2 E[z z'] / E[z^2 + z'^2] over each advertiser's successive bids in different segments of one
    context. Those were in force together, so bids may change during the logs. A segment that an
    advertiser clearly skips is part of its vector, with the value 0. None if vectors are too few to
    tell.
    """
    from scipy.stats import rankdata

    rows = np.flatnonzero(class_of[log.advertiser] != FRESH)
    if not len(rows):
        return None
    advertiser, segments = log.advertiser[rows], log.segment.max() + 1
    segment, day = log.per_bid(log.segment)[rows], log.per_bid(log.day)[rows]
    like, skipped = _skipped_bids(advertiser, segment, class_of, rng)
    order = rng.permutation(len(rows) + len(like))
    value = np.append(bounds.lower[rows], np.zeros(len(like)))[order]
    segment = np.append(segment, skipped)[order]
    columns = advertiser, day, log.bidder_codes()[rows]
    advertiser, day, bidder = (np.append(column, column[like])[order] for column in columns)

    before, after = successive(bidder, day)
    apart = segment[before] != segment[after]
    before, after = before[apart], after[apart]
    if len(np.unique(advertiser[before])) < _FEWEST_VECTORS:
        return None
    # Ranks within cells in one pass: each cell's values are lifted above those of the one before.
    cell = class_of[advertiser] * segments + segment
    sizes = np.bincount(cell)
    ranks = rankdata(cell * (len(cell) + 1.0) + rankdata(value)) - (np.cumsum(sizes) - sizes)[cell]
    scores = ndtri((ranks - 0.5) / sizes[cell])
    squares = np.sum(scores[before] ** 2 + scores[after] ** 2)
    return float(np.clip(2 * scores[before] @ scores[after] / squares, 0, 1)) if squares else None


def _skipped_bids(
    advertiser: np.ndarray, segment: np.ndarray, class_of: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The bids that advertisers would have made in the segments that they clearly skip.

    Returns, for each, the position of a real bid of the same advertiser, and the segment.
    """
    segments, sizes = segment.max() + 1, np.bincount(advertiser)
    judged = np.flatnonzero(sizes >= UNTARGETED_EVIDENCE)
    row = np.full(len(sizes), -1)
    row[judged] = np.arange(len(judged))
    bids = np.zeros((len(judged) + 1, segments))
    np.add.at(bids, (row[advertiser], segment), 1)
    bids = bids[:-1]
    profiles = np.zeros((class_of.max() + 1, segments))
    np.add.at(profiles, class_of[judged], bids)
    profile = profiles[class_of[judged]]
    expected = profile * (sizes[judged] / np.sum(profile * (bids > 0), axis=1))[:, None]
    who, where = np.nonzero((bids == 0) & (expected >= UNTARGETED_EVIDENCE / 2))
    copies = np.minimum(expected[who, where], sizes[judged[who]]).astype(int)
    who, starts = judged[who].repeat(copies), np.cumsum(sizes) - sizes
    by_advertiser = np.argsort(advertiser, kind="stable")
    return by_advertiser[starts[who] + rng.integers(sizes[who])], where.repeat(copies)
