"""What the bids alone say of each auction's setting, which is needed before values can be read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.levels.deconvolution import Residuals, draw_factors, fit_shapes
from ibpa_assets.estimation.levels.effects import LevelFit, fit_levels
from ibpa_assets.estimation.levels.groups import crowd_groups, segment_mixes
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.priors.observations import Observations
from ibpa_assets.estimation.values.bounds import Bounds, hides_low_bids

# A factor counts if its variance passes this many standard errors, and this share of the noise's.
_CLEAR_ERRORS, _LEAST_SHARE, _LEAST_FACTOR = 3.5, 0.02, 0.02
_MOST_BIDS = 150_000  # without contexts, more add nothing to one variance
_FEWEST_CONTESTED = 30  # auctions with two bids
# The noise has a shape for each tier of advertisers and each class of auctions, where there are
# this many bids or auctions to each. The shapes are fitted to a bounded number of bids.
_TIERS, _RIVALRIES, _CLASS_SIZE, _SHAPE_BIDS = 4, 3, 2_000, 100_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class BidLevels:
    """The regression of log bids, and the groups of contexts. Without contexts there is one.

    Attributes:
        cells: The effect of each crowd and segment on log scores. Shape [crowds, segments].
        contexts: Their effects: a draw from the posterior, or its mean where `doubts` is set.
        doubts: The standard error of a context's effect, if its auctions are to settle it singly.
        noise, factor: The standard deviations of a bid's own part and of its auction's.
        crowd_of, mix_of, mixes: As in `Contexts`, without the entry for unseen contexts.
        tiers: Each advertiser's, by its usual score.
        rivalry: Each crowd's and segment's class, by its number of bids. Shape [crowds, segments].
        shapes: The noise's histograms, for each class and tier. See `deconvolution`.
    """

    cells: np.ndarray
    contexts: np.ndarray
    doubts: np.ndarray
    noise: float
    factor: float
    crowd_of: np.ndarray
    mix_of: np.ndarray
    mixes: np.ndarray
    tiers: np.ndarray
    rivalry: np.ndarray
    shapes: np.ndarray

    @property
    def crowds(self) -> int:
        return int(self.crowd_of.max()) + 1

    def units(self, log: AuctionLog) -> np.ndarray:
        """What to divide each auction's bids by, to pool them. Shape [auctions].

        An auction's factor is drawn by a hash of its own bids, whichever batch it is in.
        """
        factors = draw_factors(self.residuals(log), self.shapes, self.noise, _hashes(log))
        return np.asarray(np.exp(self.contexts[log.context] + factors))

    def deviations(self, log: AuctionLog) -> np.ndarray:
        """Of each auction's log level, before its own bids are seen."""
        return np.hypot(self.factor, self.doubts[log.context])

    def residuals(self, log: AuctionLog) -> Residuals:
        crowd = self.crowd_of[log.context]
        shared = self.contexts[log.context] + self.cells[crowd, log.segment]
        scores = np.log(log.bid * log.quality, np.full(len(log.bid), -np.inf), where=log.bid > 0)
        scores -= log.per_bid(shared)
        rivalry = log.per_bid(self.rivalry[crowd, log.segment])
        return Residuals(
            log.offsets,
            np.array([scores, scores, np.full(len(scores), -np.inf)]),
            rivalry * _TIERS + self.tiers[log.advertiser],
            self.deviations(log),
        )


def fit_bid_levels(
    log: AuctionLog,
    labels: Labels,
    is_standing: np.ndarray,
    factor: float | None,
    rng: np.random.Generator,
) -> BidLevels | None:
    """None for logs without contexts whose bids share no factor. `factor` is any stated one."""
    contexts, segments = len(labels.contexts), len(labels.segments)
    if factor == 0 and not contexts:
        return None
    bids = Bounds(log.bid, log.bid, np.zeros(len(log), np.int8))
    fit = measure_levels(log, bids, labels, is_standing, factor)
    if not (contexts or fit.factor):
        return None
    crowd_of, mix_of, mixes = np.zeros(1, np.int64), np.full(1, -1), np.zeros((0, 0))
    if contexts:
        crowd_of = crowd_groups(log, contexts, rng)
        mix_of, mixes = segment_mixes(log, contexts, segments)
    effects, doubts = fit.contexts, fit.errors
    if is_standing[log.advertiser].mean() > 0.5:  # a standing bid must stay one bid
        effects, doubts = fit.draw_contexts(rng), 0 * doubts
    advertiser, cell = (
        log.advertiser % len(is_standing),
        crowd_of[log.context] * segments + log.segment,
    )
    scores = fit.advertisers[advertiser] + np.log(log.quality)
    rivalry = classes_by_mean(cell, log.bidders, (crowd_of.max() + 1) * segments, _RIVALRIES)
    levels = BidLevels(
        *(
            np.tile(fit.segments + scores.mean(), (crowd_of.max() + 1, 1)),
            effects,
            doubts,
            fit.noise,
            fit.factor,
        ),
        *(crowd_of, mix_of, mixes),
        tiers=classes_by_mean(advertiser, scores, len(is_standing), _TIERS),
        rivalry=rivalry.reshape(-1, segments),
        shapes=np.zeros((0, 0)),
    )
    chosen = spread_sample(log, _SHAPE_BIDS)
    some, shape = log.take(chosen), levels.cells.shape
    shapes, shifts = fit_shapes(
        levels.residuals(some),
        _RIVALRIES * _TIERS,
        some.per_bid(cell[chosen]),
        levels.cells.size,
        fit.noise,
        rng,
    )
    return replace(levels, cells=levels.cells + shifts.reshape(shape), shapes=shapes)


def classes_by_mean(member: np.ndarray, amounts: np.ndarray, members: int, most: int) -> np.ndarray:
    """Each member's class by the mean of its `amounts`: up to `most`, with equally many of them."""
    means = np.bincount(member, amounts, members) / np.maximum(
        np.bincount(member, None, members), 1
    )
    count = min(most, len(member) // _CLASS_SIZE + 1)
    return np.searchsorted(np.quantile(means[member], np.arange(1, count) / count), means)


def spread_sample(log: AuctionLog, bids: int) -> np.ndarray:
    """The positions of evenly spaced auctions with at most about this many bids."""
    return np.arange(0, len(log), len(log.bid) // bids + 1)


def measure_levels(
    log: AuctionLog, amounts: Bounds, labels: Labels, is_standing: np.ndarray, factor: float | None
) -> LevelFit:
    """As `fit_amounts`, with no factor unless it is stated or clear. It may sample the log."""
    if not labels.contexts and len(log.bid) > _MOST_BIDS:
        auctions = spread_sample(log, _MOST_BIDS)
        rows = log.bids_of(auctions)
        amounts = Bounds(amounts.lower[rows], amounts.upper[rows], amounts.repaired[auctions])
        log = log.take(auctions)
    if np.count_nonzero(log.bidders > 1) < _FEWEST_CONTESTED:
        factor = factor or 0.0
    fit = fit_amounts(log, amounts, labels, is_standing, factor)
    least = max(_CLEAR_ERRORS * fit.factor_error, _LEAST_SHARE * fit.noise**2, _LEAST_FACTOR**2)
    if factor is not None or fit.factor**2 > least:
        return fit
    return replace(fit, factor=0.0, expected=np.zeros(len(log)))


def fit_amounts(
    log: AuctionLog, amounts: Bounds, labels: Labels, is_standing: np.ndarray, factor: float | None
) -> LevelFit:
    """The regression on the bids or on their values, where a standing bid counts once."""
    shape = len(is_standing), len(labels.segments)
    observations = Observations.of(log, amounts, shape, hides_low_bids(log))
    counted, standing = np.ones(len(log.bid), bool), np.flatnonzero(is_standing[log.advertiser])
    if len(standing):
        cell = log.per_bid(log.context.astype(np.int64) * shape[1] + log.segment)[standing]
        bidder = (cell * shape[0] + log.advertiser[standing]).view(np.uint64)
        spells = bidder * _MIXER + log.bid[standing].view(np.uint64)
        counted[standing] = False
        counted[standing[np.unique(spells, return_index=True)[1]]] = True
    return fit_levels(log, observations, labels, counted, factor)


def _hashes(log: AuctionLog) -> np.ndarray:
    """Two numbers between 0 and 1 for each auction, from its bids in any order."""
    bits = (log.bid.view(np.uint64) ^ log.quality.view(np.uint64) * _MIXER) * _MIXER
    sums = np.append(np.uint64(0), np.cumsum(bits ^ bits >> np.uint64(29)))
    mixed = np.diff(sums[log.offsets]) * _MIXER
    mixed = (mixed ^ mixed >> np.uint64(32)) * _MIXER
    halves = np.column_stack(
        [mixed >> np.uint64(44), mixed >> np.uint64(24) & np.uint64(2**20 - 1)]
    )
    return np.asarray((halves + 0.5) / 2**20)
