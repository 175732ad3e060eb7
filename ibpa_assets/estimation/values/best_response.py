"""The `best-response` rule: values from bidders who know only the distribution of rivals' bids.

A bidder knows its segment, its quality score and the reserve, but not how many rivals or slots the
auction has. So there is one curve (see `response_curve`) for each *setting*: a segment and a band
of reserves. A large advertiser never meets its own bids, and gets curves of its own. Thin segments
share one curve, with scores measured against each segment's typical score.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import exact_inlined, exact_kernel
from ibpa_assets.core.searching import last_at_most
from ibpa_assets.estimation.bidders.standing import StandingBids
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.replay import rank_bids
from ibpa_assets.estimation.values.response_curve import (
    FLOORS,
    RankedAuctions,
    ResponseCurve,
    fit_response_curve,
    knots_of,
)

# The bids that it takes for any curve at all, for a segment's own, for each band of
# reserves, and for an advertiser's own. Its bids must also be this share of the setting's.
FEWEST_BIDS, SEGMENT_BIDS, _BAND_BIDS, _OWN_BIDS, _LARGE_SHARE = 30, 150, 500, 500, 0.08
_MOST_BANDS = 4
_TYPICAL_WEIGHT = 3.0  # bids' worth of belief that a segment's typical score is the overall one
_NO_CURVE = -1


class _CurveTable(NamedTuple):
    """Every curve end to end. Curve c has the points `starts[c]` to `starts[c + 1]`."""

    starts: np.ndarray
    scores: np.ndarray
    floors: np.ndarray  # [curves, FLOORS]
    worths: np.ndarray  # [FLOORS, points]
    density: np.ndarray
    regret: np.ndarray


class Responses(NamedTuple):
    """What each bid reveals. Every array has shape [bids].

    `value` is per click. Where `at_least` is set, the bid is above nearly every rival, and its
    value is only known to be that high. `regret` is money an auction, as in `ResponseCurve`.
    """

    value: np.ndarray
    at_least: np.ndarray
    regret: np.ndarray


@dataclass(frozen=True, eq=False)
class BestResponse:
    """Curves fitted to a sample of auctions, which then read any number of batches.

    Attributes:
        typical_scores: Each segment's geometric mean score, the unit of its curves.
        band_tops: The highest reserve of each band but the last. Shape [segments, bands - 1].
        large: Each advertiser's column in `curve_of`. Column 0 is for all that are not large.
        curve_of: The curve by segment, band and column.
        pooled_segments: Which segments were too thin for a curve of their own.
    """

    table: _CurveTable
    typical_scores: np.ndarray
    band_tops: np.ndarray
    large: np.ndarray
    curve_of: np.ndarray
    pooled_segments: np.ndarray
    standing: StandingBids

    def read(self, log: AuctionLog) -> Responses:
        """Invert each bid of a log whose quality scores are all known.

        A standing bid b must serve for all of its advertiser's quality scores g, so its value is
        E[g^2 X'(g b) * worth(g b) / g] / E[g^2 X'(g b)]. A bid under the reserve is its own value.
        """
        band = (log.reserve[:, None] > self.band_tops[log.segment]).sum(axis=1)
        setting = log.per_bid(log.segment * self.curve_of.shape[1] + band)
        curves = self.curve_of.reshape(-1, self.curve_of.shape[2])
        curve = curves[setting, self.large[log.advertiser]]
        quality, varies = self.standing.usual_quality(log)
        unit = log.per_bid(self.typical_scores[log.segment])
        bids = _Bids(log.bid, log.per_bid(log.reserve), quality / unit, varies, curve)
        value, at_least, regret = _invert(self.table, bids, self.standing.quality_ratios)
        return Responses(value, at_least, regret * unit)


def fit_best_response(
    sample: AuctionLog,
    slot_effects: np.ndarray,
    first_price: bool,
    standing: StandingBids,
    segments: int,
) -> BestResponse | None:
    """None if the sample has too few bids with rivals to show any slope."""
    ranking = rank_bids(sample)
    segment, score = sample.per_bid(sample.segment), sample.bid * sample.quality
    competing = np.flatnonzero((ranking.rank > 0) & (score > 0))
    if np.sum(sample.per_bid(ranking.eligible)[competing] > 1) < FEWEST_BIDS:
        return None
    typical = _typical_scores(score[competing], segment[competing], segments)
    auctions = RankedAuctions(
        sample.offsets,
        sample.slots,
        ranking.eligible,
        ranking.order,
        auction=sample.per_bid(np.arange(len(sample))),
        score=score / typical[segment],
        floor=sample.per_bid(sample.reserve) * sample.quality / typical[segment],
    )
    fitter = _Fitter(sample, auctions, np.array(slot_effects, float), first_price, standing)
    band_tops = np.full((segments, _MOST_BANDS - 1), np.inf)
    shared = np.full((segments, _MOST_BANDS), _NO_CURVE)
    personal: dict[tuple[int, int, int], int] = {}
    ends = np.cumsum(np.bincount(segment[competing], minlength=segments))
    by_segment = np.split(competing[np.argsort(segment[competing], kind="stable")], ends[:-1])
    for t, bids in enumerate(by_segment):
        if fitter.is_thin(bids):
            continue
        reserve = sample.reserve[auctions.auction[bids]]
        tops = _band_tops(reserve, min(fitter.evidence(bids) // _BAND_BIDS, _MOST_BANDS))
        band_tops[t, : len(tops)], band_of = tops, np.searchsorted(tops, reserve)
        for band in range(len(tops) + 1):
            shared[t, band], curves = fitter.fit_setting(bids[band_of == band])
            personal |= {(t, band, advertiser): curve for advertiser, curve in curves.items()}
    pooled_segments = shared[:, 0] == _NO_CURVE
    in_use = np.isfinite(np.column_stack([np.zeros(segments), band_tops]))
    if (in_use & (shared == _NO_CURVE)).any():
        shared[shared == _NO_CURVE] = fitter.fit(competing, fitter.knots(competing))
    if not fitter.curves:
        return None
    large = np.zeros(len(standing.is_standing), np.int64)
    owners = sorted({advertiser for _, _, advertiser in personal})
    large[owners] = np.arange(1, len(owners) + 1)
    curve_of = np.repeat(shared[:, :, None], len(owners) + 1, axis=2)
    for (t, band, advertiser), curve in personal.items():
        curve_of[t, band, large[advertiser]] = curve
    table = _table(fitter.curves)
    return BestResponse(table, typical, band_tops, large, curve_of, pooled_segments, standing)


class _Fitter:
    """Fits curves to groups of a sample's bids, given by their positions, and numbers them."""

    def __init__(
        self,
        sample: AuctionLog,
        auctions: RankedAuctions,
        slot_effects: np.ndarray,
        first_price: bool,
        standing: StandingBids,
    ) -> None:
        self.sample, self.auctions, self.slot_effects = sample, auctions, slot_effects
        self.first_price, self.is_standing = first_price, standing.is_standing[sample.advertiser]
        self.curves: list[ResponseCurve] = []

    def evidence(self, bids: np.ndarray) -> int:
        """The number of independent bids: a standing one counts once, however often it is seen."""
        standing = self.is_standing[bids]
        return int(np.sum(~standing)) + len(np.unique(self.sample.bid[bids[standing]]))

    def is_thin(self, bids: np.ndarray) -> bool:
        """Repeats of standing bids add no scores, but they do show how many rivals there are.

        That number varies most between segments, and so it is what a shared curve gets wrong.
        """
        return len(bids) < SEGMENT_BIDS or self.evidence(bids) < FEWEST_BIDS

    def knots(self, bids: np.ndarray) -> np.ndarray:
        return knots_of(self.auctions.score[bids], self.evidence(bids))

    def fit(self, bids: np.ndarray, knots: np.ndarray) -> int:
        curve = fit_response_curve(self.auctions, bids, knots, self.slot_effects, self.first_price)
        if curve is None:
            return _NO_CURVE
        self.curves.append(curve)
        return len(self.curves) - 1

    def fit_setting(self, bids: np.ndarray) -> tuple[int, dict[int, int]]:
        """The curve of one setting's ordinary advertisers, and that of each large one."""
        if self.is_thin(bids):
            return _NO_CURVE, {}
        knots, advertiser = self.knots(bids), self.sample.advertiser[bids]
        sizes = np.bincount(advertiser[advertiser >= 0])
        large = np.flatnonzero(sizes >= max(_OWN_BIDS, _LARGE_SHARE * len(bids))).tolist()
        personal = {a: self.fit(bids[advertiser == a], knots) for a in large}
        others = bids[~np.isin(advertiser, large)]
        shared = self.fit(others if len(others) >= _OWN_BIDS else bids, knots)
        return shared, {a: curve for a, curve in personal.items() if curve != _NO_CURVE}


def _typical_scores(score: np.ndarray, segment: np.ndarray, segments: int) -> np.ndarray:
    logs = np.log(score)
    total = np.bincount(segment, logs, segments) + _TYPICAL_WEIGHT * logs.mean()
    return np.exp(total / (np.bincount(segment, minlength=segments) + _TYPICAL_WEIGHT))


def _band_tops(reserve: np.ndarray, bands: int) -> np.ndarray:
    tops = np.unique(np.quantile(reserve, np.arange(1, bands) / max(bands, 1), method="lower"))
    return tops[tops < reserve.max()]


def _table(curves: list[ResponseCurve]) -> _CurveTable:
    return _CurveTable(
        starts=np.cumsum([0] + [len(curve.scores) for curve in curves]),
        scores=np.concatenate([curve.scores for curve in curves]),
        floors=np.array([curve.floors for curve in curves]),
        worths=np.ascontiguousarray(np.hstack([curve.worths for curve in curves])),
        density=np.concatenate([curve.density for curve in curves]),
        regret=np.concatenate([curve.regret for curve in curves]),
    )


class _Bids(NamedTuple):
    """`quality` is in the unit of the bid's curve. Where it `varies`, it is the usual one."""

    bid: np.ndarray
    reserve: np.ndarray
    quality: np.ndarray
    varies: np.ndarray
    curve: np.ndarray


@exact_kernel
def _invert(
    table: _CurveTable, bids: _Bids, quality_ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    value, regret = bids.bid.copy(), np.zeros(len(bids.bid))
    at_least = np.zeros(len(value), np.bool_)
    for i in range(len(value)):
        bid, reserve, curve = bids.bid[i], bids.reserve[i], bids.curve[i]
        if bid < reserve or bid == 0 or curve == _NO_CURVE:
            continue
        usual, top = bids.quality[i], table.scores[table.starts[curve + 1] - 1]
        worth, _, excess = _look_up(table, curve, usual * bid, usual * reserve)
        regret[i] = excess if bid > reserve else 0.0  # at the reserve, no lower bid is allowed
        value[i], at_least[i] = max(worth / usual, bid), usual * bid > top
        if bids.varies[i] and not at_least[i]:
            total, weight = 0.0, 0.0
            for ratio in quality_ratios:
                quality = usual * ratio
                if quality * bid <= top:
                    worth, density, _ = _look_up(table, curve, quality * bid, quality * reserve)
                    total += density * quality * worth
                    weight += density * quality**2
            if weight > 0:
                value[i] = max(total / weight, bid)
    return value, at_least, regret


@exact_inlined
def _look_up(
    table: _CurveTable, curve: int, score: float, floor: float
) -> tuple[float, float, float]:
    """Worth, density and regret. A score past the curve's end gets those of the end."""
    first, last = table.starts[curve], table.starts[curve + 1] - 1
    left, right, along = _bracket(table.scores, first, last, score)
    lower, upper, up = _bracket(table.floors[curve], 0, FLOORS - 1, floor)
    worths = table.worths
    worth = (1 - up) * ((1 - along) * worths[lower, left] + along * worths[lower, right])
    worth += up * ((1 - along) * worths[upper, left] + along * worths[upper, right])
    worth += min(score - table.scores[first], 0.0)
    density = (1 - along) * table.density[left] + along * table.density[right]
    return worth, density, (1 - along) * table.regret[left] + along * table.regret[right]


@exact_inlined
def _bracket(grid: np.ndarray, left: int, right: int, x: float) -> tuple[int, int, float]:
    """The neighbours of `x` in `grid[left : right + 1]`, and its share of the way between them."""
    if x <= grid[left]:
        return left, left, 0.0
    if x >= grid[right]:
        return right, right, 0.0
    left = last_at_most(grid, left, right, x)
    return left, left + 1, (x - grid[left]) / (grid[left + 1] - grid[left])
