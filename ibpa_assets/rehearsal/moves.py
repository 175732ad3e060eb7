"""How far advertisers have moved their bids since launch, and so what they would bid today.

A request's bids are values only once its advertisers have adjusted to the plan. One that has not
still sends the bids of today's auction, and shading those again would understate what that earns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.learning.requests import Requests
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.rehearsal.auctions import BeforeLaunch
from ibpa_assets.rehearsal.shading import Shading

UNCHANGED = 0.02  # in logarithms: a smaller rise is no move
# Markups are estimates, so a rise of up to this many times its markup counts as a move in full.
# A larger one shows that values rose as well, and only the markup is then taken for a move.
_MARKUP_DOUBT = 2.0
_LEAST_UNMOVED = 0.15  # of the bids. With fewer, nothing shows that the season is as it was.
_CURRENT_DAYS = 7  # of a standing bid's history, up to the last on which it was seen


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

    def taken_back(self, requests: Requests, units: np.ndarray) -> np.ndarray:
        """Each bid in the segment on sale, less its move: what today's auction would be sent.

        A bid that was made for that auction has no move. `units` are each request's, in which
        `shading` is measured.
        """
        advertiser, segment = requests.advertisers, requests.segments[requests.request_of]
        sent, moved = requests.bids_on_sale, self.moved[advertiser]
        if self.shading is not None:  # a fresh bidder shades some values more than others
            scores = requests.qualities * sent * self.lifts[advertiser] / units[requests.request_of]
            usual = self.shading.markups_of(segment, scores)
            sums = np.bincount(advertiser, usual * (sent > 0), len(self.bids))
            means = sums / np.maximum(np.bincount(advertiser, sent > 0, len(self.bids)), 1)
            is_shaded = means[advertiser] > UNCHANGED
            moved = moved * np.divide(usual, means[advertiser], np.ones(len(sent)), where=is_shaded)
        standing = self.by_segment[advertiser, segment]
        moved = np.where(np.isnan(standing), moved, standing)
        return sent * np.exp(-np.where(requests.is_shaded[requests.request_of], 0.0, moved))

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


class _Compared(NamedTuple):
    """Log bids that meet today's reserve, now less before launch, context by context.

    Attributes:
        changes: Their mean, and 0 where there is none. Shape [advertisers, segments].
        weights: How many bids each is worth. The same shape.
        markups: The mean of each advertiser's before launch. Shape [advertisers].
        variance: Of a log bid before launch, given its advertiser, context and segment.
    """

    changes: np.ndarray
    weights: np.ndarray
    markups: np.ndarray
    variance: float


def measure_moves(before: BeforeLaunch, requests: Requests) -> Moves:
    """Each advertiser's bids against its own in the same context before launch.

    Segments must be in the same order.
    """
    listed = before.market.advertiser_index
    places = np.array([listed.get(name, -1) for name in requests.advertiser_names])
    is_standing = np.append(before.is_standing, False)[places]
    bids = np.bincount(requests.advertisers, minlength=len(places))
    changes, weights, markups, variance = _compare(before, requests, places)
    evidence = weights.sum(axis=1)
    is_known = evidence > 0
    if not is_known.any():
        return assumed_moves(requests, 0.0, 1.0)
    rises = np.sum(weights * changes, axis=1) / np.where(is_known, evidence, np.nan)
    errors = np.where(is_standing, 0.0, variance / np.maximum(evidence, 1e-9))
    rises[is_known] = _shrunk(rises[is_known], errors[is_known], bids[is_known])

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


def _compare(before: BeforeLaunch, requests: Requests, places: np.ndarray) -> _Compared:
    """`places` has each of the requests' advertisers in the market before launch, or -1."""
    log, size = before.log, len(before.is_standing) + 1  # the last stands for those that it lacks
    owners, old_cells, new_cells = _cells(before, requests, places)
    day, bids = log.per_bid(log.day), np.zeros(size)
    changes, weights = np.zeros((2, size, len(requests.segment_names)))
    markups, squares, spare = np.zeros(size), 0.0, 0
    for segment, reserve in enumerate(before.todays_reserves):
        rows = np.flatnonzero(before.segment_of_bid == segment)
        last_day = np.full(len(owners), -1)
        np.maximum.at(last_day, old_cells[rows], day[rows])
        is_recent = day[rows] > last_day[old_cells[rows]] - _CURRENT_DAYS
        rows = rows[is_recent | ~before.is_standing[log.advertiser[rows]]]
        rows = rows[(log.bid[rows] >= reserve) & (log.bid[rows] > 0) & (before.values[rows] > 0)]
        logs = np.log(log.bid[rows])
        old, old_means = _mean_by_cell(old_cells[rows], logs, len(owners))
        squares += np.sum((logs - old_means[old_cells[rows]]) ** 2)
        spare += len(rows) - int(np.count_nonzero(old))
        bids += np.bincount(log.advertiser[rows], minlength=size)
        markups += np.bincount(log.advertiser[rows], np.log(before.values[rows]) - logs, size)

        sent = requests.values[:, segment]
        meets = (sent >= sent.dtype.type(reserve)) & (sent > 0) & (new_cells >= 0)
        new, new_means = _mean_by_cell(new_cells[meets], np.log(sent[meets]), len(owners))
        # A difference of two means has the weight of 1 / (1 / n + 1 / m) bids.
        worth = old * new / np.maximum(old + new, 1)
        weights[:, segment] = np.bincount(owners, worth, size)
        changes[:, segment] = np.bincount(owners, worth * (new_means - old_means), size)
    changes /= np.where(weights > 0, weights, 1)
    markups /= np.maximum(bids, 1)
    return _Compared(changes[places], weights[places], markups[places], squares / max(spare, 1))


def _cells(
    before: BeforeLaunch, requests: Requests, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A cell is an advertiser in a context, as seen before launch.

    These are each cell's advertiser, each earlier bid's cell, and each sent bid's cell or -1.
    """
    log, contexts = before.log, before.market.contexts
    old, new = log.advertiser.astype(np.int64), places[requests.advertisers].astype(np.int64)
    size = len(before.is_standing)
    is_known = new >= 0
    if contexts is not None:  # unseen contexts have nothing in common, and so are not compared
        now = requests.places_among(contexts.names)[requests.request_of]
        old, new = old + size * log.per_bid(log.context).astype(np.int64), new + size * now
        is_known &= now != UNSEEN
    cells, old_cells = np.unique(old, return_inverse=True)
    new_cells = np.where(is_known & np.isin(new, cells), np.searchsorted(cells, new), -1)
    return cells % size, old_cells, new_cells


def _mean_by_cell(cells: np.ndarray, logs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """How many bids each cell has, and their mean, which is 0 if it has none."""
    bids = np.bincount(cells, minlength=size)
    return bids, np.bincount(cells, logs, size) / np.maximum(bids, 1)
