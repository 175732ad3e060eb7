"""Taking each auction's level out of its values, so that simulations can put it back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.levels.bid_levels import (
    BidLevels,
    classes_by_mean,
    fit_amounts,
    spread_sample,
)
from ibpa_assets.estimation.levels.deconvolution import Residuals, draw_factors, fit_shapes
from ibpa_assets.estimation.levels.effects import LevelFit
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.priors.observations import Observations
from ibpa_assets.estimation.values.bounds import Bounds, hides_low_bids
from ibpa_assets.estimation.values.valuation import Behaviour
from ibpa_assets.market import Counts
from ibpa_assets.market.contexts import Contexts
from ibpa_assets.market.market import MOST_COMMON_FACTOR

# A link counts if its correlation passes this size and this many standard errors.
_LEAST_LINK, _CLEAR_ERRORS, _MOST_LINK = 0.1, 3.0, 0.95
_MOST_ELASTICITY = 1.5
_SHAPES, _SHAPE_BIDS = 3, 40_000


@dataclass(frozen=True, eq=False)
class ValueLevels:
    """The regression of log values, with a draw for each auction. Arrays have shape [auctions].

    Attributes:
        groups, fit: None for logs with neither contexts nor a common factor.
        factors: The log of each auction's common factor.
        units: That factor times its context's level: what its values are divided by.
        context_levels: The level as estimated.
        crowd: Its context's group.
    """

    groups: BidLevels | None
    fit: LevelFit | None
    factors: np.ndarray
    units: np.ndarray
    context_levels: np.ndarray
    crowd: np.ndarray

    @classmethod
    def of(
        cls,
        log: AuctionLog,
        values: Bounds,
        labels: Labels,
        behaviour: Behaviour,
        stated_factor: float | None,
        seed: int,
    ) -> ValueLevels:
        """A common factor is measured again only if the test of the bidders found one."""
        if (groups := behaviour.levels) is None:
            ones = np.ones(len(log))
            return cls(None, None, 0 * ones, ones, ones, np.zeros(len(log), np.int64))
        factor = stated_factor if behaviour.common_factor else 0.0
        fit = fit_amounts(log, values, labels, behaviour.is_standing, factor)
        rng = generator(seed, Stream.LEVELS, 1)
        estimated, drawn = fit.contexts[log.context], fit.draw_contexts(rng)[log.context]
        factors = _drawn_factors(log, values, fit, drawn, rng) if fit.factor else 0 * drawn
        units, crowd = np.exp(drawn + factors), groups.crowd_of[log.context]
        return cls(groups, fit, factors, units, np.exp(estimated), crowd)

    def with_unlogged(self, logged: np.ndarray) -> tuple[ValueLevels, float]:
        """The factor over all auctions, where each had the chance `logged` of being in the log.

        Those with a low factor often draw no bid above the reserve. With them the factor spreads
        more, and its median is lower. That median is returned too, as it belongs in the priors.
        """
        if self.fit is None or not self.fit.factor:
            return self, 1.0
        factors, weights = self.factors, 1 / logged
        shift = float(np.average(factors, weights=weights) - factors.mean())
        extra = np.average((factors - factors.mean() - shift) ** 2, weights=weights) - factors.var()
        fit = replace(self.fit, factor=float(np.sqrt(max(self.fit.factor**2 + extra, 0))))
        return replace(self, fit=fit, units=self.units * np.exp(-shift)), float(np.exp(shift))

    def market_fields(
        self,
        log: AuctionLog,
        labels: Labels,
        crowds: tuple[Counts, ...],
        bidders_per_bid: np.ndarray,
        logged: np.ndarray,
    ) -> dict[str, Any]:
        """The fields of a `Market` that describe the levels.

        Args:
            crowds: The number of bidders in each group of contexts.
            bidders_per_bid: With those that the reserve hid. Shape [bids].
            logged: Each auction's chance of drawing a bid, and so of being in the log.
        """
        if self.groups is None or self.fit is None:
            return {}
        bidders = np.bincount(log.per_bid(np.arange(len(log))), bidders_per_bid, len(log))
        # Hidden bids make the count of those seen rise with the factor, and restoring them
        # overshoots. So the true link lies between the two, and the one nearer 0 is taken.
        link = np.median([0.0, self._link_to_bidders(bidders), self._link_to_bidders(log.bidders)])
        fields: dict[str, Any] = {
            "common_factor": min(self.fit.factor, MOST_COMMON_FACTOR),
            "factor_with_bidders": float(link),
            "reserve_elasticity": self._reserve_elasticity(log),
        }
        if labels.contexts:
            fields["contexts"] = _contexts(
                log, labels.contexts, self.fit, self.groups, crowds, logged
            )
        return fields

    def _reserve_elasticity(self, log: AuctionLog) -> float:
        """The slope of log reserves on log units within segments, if it is clear."""
        rows = log.reserve > 0
        both = np.log([self.units[rows], log.reserve[rows]])
        units, reserves = (_centred(column, log.segment[rows]) for column in both)
        if _clear_correlation(units, reserves) <= 0:
            return 0.0
        return round(min(float(units @ reserves / (units @ units)), _MOST_ELASTICITY), 3)

    def _link_to_bidders(self, bidders: np.ndarray) -> float:
        """The factor's correlation with the normal scores of the number of bidders, if clear."""
        from scipy.stats import rankdata

        scores = np.zeros(len(bidders))
        for group in np.unique(self.crowd):
            rows = self.crowd == group
            scores[rows] = ndtri(rankdata(bidders[rows]) / (rows.sum() + 1))
        link = _clear_correlation(scores - scores.mean(), self.factors - self.factors.mean())
        return round(float(np.clip(link, -_MOST_LINK, _MOST_LINK)), 3)


def _drawn_factors(
    log: AuctionLog, values: Bounds, fit: LevelFit, levels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Given each auction's log level. Segments whose values spread alike share a shape of noise."""
    segments = len(fit.segments)
    seen = Observations.of(log, values, (len(fit.advertisers), segments), hides_low_bids(log))
    means = log.per_bid(fit.segments[log.segment] + levels + fit.expected)
    bounds = np.array([seen.low, seen.high, seen.floor]) - means - fit.advertisers[seen.advertiser]
    sizes = np.minimum(np.abs(bounds[0] - log.per_bid(fit.residuals - fit.expected)), 3 * fit.noise)
    shape_of = classes_by_mean(seen.segment, sizes, segments, _SHAPES)[seen.segment]
    deviation = np.sqrt(max(fit.factor**2 - np.var(fit.expected), 0.0))

    def residuals(auctions: np.ndarray, shifts: np.ndarray) -> Residuals:
        rows, offsets = log.bids_of(auctions), np.append(0, np.cumsum(log.bidders[auctions]))
        shifted = np.ascontiguousarray(bounds[:, rows] - shifts[seen.segment[rows]])
        return Residuals(offsets, shifted, shape_of[rows], np.full(len(auctions), deviation))

    some = spread_sample(log, _SHAPE_BIDS)
    cells = seen.segment[log.bids_of(some)]
    table, shifts = fit_shapes(
        residuals(some, np.zeros(segments)), _SHAPES, cells, segments, fit.noise, rng
    )
    everything = residuals(np.arange(len(log)), shifts)
    return fit.expected + draw_factors(everything, table, fit.noise, rng.random((len(log), 2)))


def _contexts(
    log: AuctionLog,
    names: tuple[str, ...],
    fit: LevelFit,
    groups: BidLevels,
    crowds: tuple[Counts, ...],
    logged: np.ndarray,
) -> Contexts:
    """By Good and Turing, unseen contexts will have the traffic that those seen once had.

    Each seen context gives up an equal number of auctions for it. Their crowds are like those too.
    """
    auctions = np.bincount(log.context, minlength=len(names))
    weights = np.bincount(log.context, 1 / logged, len(names)) / np.maximum(auctions, 1)
    once = auctions == 1
    shares = np.maximum(auctions - once.sum() / (np.count_nonzero(auctions) + 1), 0) * weights
    rarest = auctions == auctions[auctions > 0].min()
    unseen_crowd = Counts.mixture(
        crowds, np.bincount(groups.crowd_of[rarest], weights[rarest], len(crowds))
    )
    crowd_of = np.where(groups.crowd_of < len(crowds), groups.crowd_of, -1)
    if len(mixes := groups.mixes):
        in_logs, in_all = (
            np.bincount(log.segment, w, mixes.shape[1]) + 1 for w in (None, 1 / logged)
        )
        mixes = mixes * in_all / in_logs
        mixes /= mixes.sum(axis=1, keepdims=True)
    return Contexts(
        names=names,
        shares=np.append(shares, weights[once].sum()),
        levels=np.exp(fit.contexts),
        errors=fit.errors,
        crowd_of=np.append(crowd_of, len(crowds)),
        mix_of=np.append(groups.mix_of, -1),
        crowds=(*crowds, unseen_crowd),
        mixes=mixes,
    )


def _centred(amounts: np.ndarray, group: np.ndarray) -> np.ndarray:
    return amounts - (np.bincount(group, amounts) / np.maximum(np.bincount(group), 1))[group]


def _clear_correlation(left: np.ndarray, right: np.ndarray) -> float:
    """Of two centred columns. 0 if it is small, or may be chance."""
    sizes = float(left @ left), float(right @ right)
    if min(sizes) <= 1e-12 * len(left):
        return 0.0
    correlation = float(left @ right) / np.sqrt(sizes[0] * sizes[1])
    return correlation * (abs(correlation) > max(_LEAST_LINK, _CLEAR_ERRORS / np.sqrt(len(left))))
