"""How far advertisers have moved their bids since launch, and so what they would bid today.

A request's bids are values only once its advertisers have adjusted to the plan. One that has not
still sends the bids of today's auction, and shading those again would understate what that earns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.learning.requests import Requests
from ibpa_assets.rehearsal.auctions import BeforeLaunch
from ibpa_assets.rehearsal.shading import Shading

UNCHANGED = 0.02  # in logarithms: a smaller rise is no move
# Markups are estimates, so a rise of up to this many times its markup counts as a move in full.
# A larger one shows that values rose as well, and only the markup is then taken for a move.
_MARKUP_DOUBT = 2.0
_LEAST_UNMOVED = 0.15  # of the bids. With fewer, nothing shows that the season is as it was.
_CURRENT_DAYS = 7  # of a standing bid's history, up to the last on which it was seen
_ROWS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Moves:
    """Logarithms, by advertiser of the requests unless a shape is given.

    Attributes:
        bids: How many it sent.
        rises: Of its bids since launch, segment by segment. NaN if there are none to compare.
        markups: Of its values over its bids before launch, as estimated.
        moved: The part of its rise that is taken for a move toward its values.
        by_segment: The same for standing bids, and else NaN. Shape [advertisers, segments].
        is_standing: Whether its bids stood before launch.
        shading: How markups vary with the value, if the bids before launch are known.
    """

    bids: np.ndarray
    rises: np.ndarray
    markups: np.ndarray
    moved: np.ndarray
    by_segment: np.ndarray
    is_standing: np.ndarray
    shading: Shading | None

    @property
    def shares(self) -> np.ndarray:
        """Of each one's way from bids to values. NaN for one whose bids were its values."""
        whole = np.maximum(self.markups, self.moved)
        return self.moved / np.where(whole > UNCHANGED, whole, np.nan)

    @property
    def moved_share(self) -> float:
        """Of the way from bids to values, over all bids. With no shading, bids were values."""
        whole = self.bids @ np.maximum(self.markups, self.moved)
        return float(self.bids @ self.moved / whole) if self._shaded else 1.0

    @property
    def net_rise(self) -> float:
        known = np.isfinite(self.rises) & (self.bids > 0)
        return (
            float(np.average(self.rises[known], weights=self.bids[known])) if known.any() else 0.0
        )

    @property
    def is_settled(self) -> bool:
        """Whether enough bids are unchanged to show that the others' rise is not the season's."""
        unchanged = self.bids[np.abs(self.rises) < UNCHANGED].sum()
        return not self._shaded or bool(unchanged >= _LEAST_UNMOVED * self.bids.sum())

    @property
    def lifts(self) -> np.ndarray:
        """What would take each advertiser's bids the rest of the way to its values."""
        return np.exp(np.maximum(self.markups - self.moved, 0))

    def taken_back(self, requests: Requests) -> np.ndarray:
        """Each bid in the segment on sale, less its move: what today's auction would be sent."""
        advertiser, segment = requests.advertisers, requests.segments[requests.request_of]
        sent, moved = requests.bids_on_sale, self.moved[advertiser]
        if self.shading is not None:  # a fresh bidder shades some values more than others
            scores = requests.qualities * sent * self.lifts[advertiser]
            usual = self.shading.markups_of(segment, scores)
            sums = np.bincount(advertiser, usual * (sent > 0), len(self.bids))
            means = sums / np.maximum(np.bincount(advertiser, sent > 0, len(self.bids)), 1)
            is_shaded = means[advertiser] > UNCHANGED
            moved = moved * np.divide(usual, means[advertiser], np.ones(len(sent)), where=is_shaded)
        standing = self.by_segment[advertiser, segment]
        return sent * np.exp(-np.where(np.isnan(standing), moved, standing))

    @property
    def _shaded(self) -> bool:
        return bool(self.bids @ self.markups > UNCHANGED * self.bids.sum())


def assumed_moves(requests: Requests, markup: float, level: float) -> Moves:
    """Without the bids from before launch, everyone is placed alike.

    Args:
        markup: The logarithm of today's revenue on bids over its revenue on equal values.
        level: The typical advertiser's bids over the values that the launch market expected.
    """
    size, markup = len(requests.advertiser_names), max(markup, 0.0)
    return Moves(
        bids=np.bincount(requests.advertisers, minlength=size),
        rises=np.full(size, np.nan),
        markups=np.full(size, markup),
        moved=np.full(size, np.clip(markup + np.log(level), 0, markup)),
        by_segment=np.full((size, len(requests.segment_names)), np.nan),
        is_standing=np.zeros(size, bool),
        shading=None,
    )


class _Cells(NamedTuple):
    """Bids that meet today's reserve, by advertiser and segment. Shapes [advertisers, segments]."""

    bids: np.ndarray
    mean_log: np.ndarray  # 0 where there is none


def measure_moves(before: BeforeLaunch, requests: Requests) -> Moves:
    """Each advertiser's bids against its own before launch. Segments must be in the same order."""
    listed = before.market.advertiser_index
    places = np.array([listed.get(name, -1) for name in requests.advertiser_names])
    old, markup_sums, variance = _cells_before(before, before.todays_reserves)
    old = _Cells(old.bids[places], old.mean_log[places])  # the last row is empty
    new = _cells_after(requests, before.todays_reserves)
    is_standing = np.append(before.is_standing, False)[places]
    bids = np.bincount(requests.advertisers, minlength=len(places))

    # A difference of two means has the weight of 1 / (1 / n + 1 / m) bids.
    weights = old.bids * new.bids / np.maximum(old.bids + new.bids, 1)
    changes, evidence = np.where(weights > 0, new.mean_log - old.mean_log, 0), weights.sum(axis=1)
    is_known = evidence > 0
    if not is_known.any():
        return assumed_moves(requests, 0.0, 1.0)
    rises = np.sum(weights * changes, axis=1) / np.where(is_known, evidence, np.nan)
    errors = np.where(is_standing, 0.0, variance / np.maximum(evidence, 1e-9))
    rises[is_known] = _shrunk(rises[is_known], errors[is_known], bids[is_known])
    markups = markup_sums[places] / np.maximum(old.bids.sum(axis=1), 1)

    def mean(amounts: np.ndarray) -> float:
        return float(np.average(amounts[is_known], weights=bids[is_known] + 1e-9))

    markups = np.maximum(np.where(is_known, markups, mean(markups)), 0)
    is_plausible = rises <= _MARKUP_DOUBT * np.maximum(markups, mean(markups))
    moved = np.where(rises < UNCHANGED, 0.0, np.where(is_plausible, rises, markups))
    # Bids also drift both ways, and the rises among those are no moves.
    if (gross := mean(np.maximum(rises, 0))) > 0:
        moved *= max(mean(rises), 0) / gross
    moved[~is_known] = mean(moved)
    shares = np.divide(moved, rises, np.zeros(len(moved)), where=is_known & (moved > 0))
    by_segment = np.where(is_standing[:, None] & (weights > 0), shares[:, None] * changes, np.nan)
    return Moves(bids, rises, markups, moved, by_segment, is_standing, before.shading)


def _shrunk(rises: np.ndarray, errors: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """Each toward the mean, keeping the share s / (s + its squared error) for a true variance s."""
    weights = bids + 1e-9
    mean = np.average(rises, weights=weights)
    spread = max(np.average((rises - mean) ** 2 - errors, weights=weights), 1e-12)
    return mean + (rises - mean) * spread / (spread + errors)


def _cells_before(before: BeforeLaunch, reserves: np.ndarray) -> tuple[_Cells, np.ndarray, float]:
    """With an empty last row. Also each advertiser's sum of markups, and a log bid's variance."""
    log, segment = before.log, before.segment_of_bid
    shape, day = (len(before.is_standing) + 1, len(reserves)), log.per_bid(log.day)
    cell = np.ravel_multi_index((log.advertiser, segment), shape)
    last_day = np.full(np.prod(shape), -1)
    np.maximum.at(last_day, cell, day)
    is_current = ~before.is_standing[log.advertiser] | (day > last_day[cell] - _CURRENT_DAYS)
    rows = is_current & (log.bid >= reserves[segment]) & (log.bid > 0) & (before.values > 0)
    cell, logs = cell[rows], np.log(log.bid[rows])
    bids = np.bincount(cell, minlength=len(last_day))
    means = np.bincount(cell, logs, len(bids)) / np.maximum(bids, 1)
    variance = np.sum((logs - means[cell]) ** 2) / max(len(cell) - np.count_nonzero(bids), 1)
    markups = np.bincount(log.advertiser[rows], np.log(before.values[rows]) - logs, shape[0])
    return _Cells(bids.reshape(shape), means.reshape(shape)), markups, float(variance)


def _cells_after(requests: Requests, reserves: np.ndarray) -> _Cells:
    from scipy.sparse import csr_array

    size = len(requests.advertiser_names)
    bids, sums = np.zeros((2, size, len(reserves)))
    for first in range(0, len(requests.advertisers), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        owners, values = requests.advertisers[rows], requests.values[rows]
        meets = (values >= reserves.astype(values.dtype)) & (values > 0)
        places = owners, np.arange(len(owners))
        ownership = csr_array((np.ones(len(owners)), places), (size, len(owners)))
        bids += ownership @ meets
        sums += ownership @ np.log(np.where(meets, values, 1))
    return _Cells(bids, sums / np.maximum(bids, 1))
