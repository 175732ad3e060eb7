"""When the market last changed. Requests from before then contradict the newer ones."""

from __future__ import annotations

import numpy as np

from ibpa_assets.learning.bidders import Bidders
from ibpa_assets.learning.requests import DAY, WEEK, Requests
from ibpa_assets.learning.votes import EQUAL_VOTERS, deviation

FEWEST_REQUESTS = 100  # in a block, and so to learn from
_MOST_BLOCKS = 200
_FEWEST_BLOCKS = 6  # to tell a change from noise
_FEWEST_REGULARS = 3  # so that the median of them is never the one that shades

# A shift counts if it is this large in logarithms, and lasts for this many blocks. Single segments
# are many and noisy, so they are held to more.
_OVERALL_SHIFT, _OVERALL_BLOCKS = 0.05, 1
_SEGMENT_SHIFT, _SEGMENT_BLOCKS = 0.15, 5
_STANDARD_ERRORS = 5.0  # every block is tried as the start, in every segment

# Until a whole week has been seen, a step between days may be the weekly cycle, and only a rise or
# a fall this large counts. A plan that is priced too high loses more, so a fall counts sooner.
_FIRST_WEEK_RISE, _FIRST_WEEK_FALL = 0.7, 0.3
_HARMONICS = np.array([1, 2])  # of the daily cycle
_RIDGE = 0.1  # leaves the cycle at zero where the logs cover too few times of day to show it
_OUTLYING_STEP = 3.0  # deviations


def last_change(requests: Requests, bidders: Bidders, factor: float = 0.0) -> int:
    """The first request after the latest lasting shift in values, or 0 if there is none.

    Requests are cut into blocks of equal size. A block has an index of the level of values, overall
    and in each segment, and binary segmentation finds the latest shift in any of them. The indexes
    are medians over advertisers, so one that changes its own bids makes no shift. Nor does a
    cycle that repeats every day. A common `factor` gives a block's mean a long tail, so the
    standard error of that lognormal mean is added to the noise that the index shows.
    """
    blocks = min(len(requests) // FEWEST_REQUESTS, _MOST_BLOCKS)
    if blocks < _FEWEST_BLOCKS:
        return 0
    block_of = requests.request_of * blocks // len(requests)
    indexes = level_indexes(bidders, block_of, blocks).T
    times = requests.times[((np.arange(blocks) + 0.5) * len(requests) / blocks).astype(int)]
    overall, *by_segment = (index - _daily_cycle(index, times) for index in indexes)
    least = np.array([[_OVERALL_SHIFT], [_SEGMENT_SHIFT]]).repeat(2, axis=1)
    if 0 < np.ptp(requests.days) < WEEK and np.ptp(requests.times) > DAY / 2:
        least[:] = _FIRST_WEEK_RISE, _FIRST_WEEK_FALL
    tail = float(np.sqrt(np.expm1(factor**2) * blocks / len(requests)))
    start = _latest_shift(overall, 0, least[0], _OVERALL_BLOCKS, tail)
    for index in by_segment:
        start = _latest_shift(index, start, least[1], _SEGMENT_BLOCKS, tail)
    if start and blocks - start > 2:
        start += 1  # the shift may lie inside its first block
    return start * len(requests) // blocks


def level_indexes(bidders: Bidders, block_of: np.ndarray, blocks: int) -> np.ndarray:
    """Log levels as [blocks, 1 + segments], overall first. NaN where a block says nothing.

    A regular is one of the most active advertisers that bids in most blocks. The index is the
    median over regulars of the log mean bid in the block, less that regular's own average. Where
    there are too few regulars, it is the mean log worth of the other advertisers' bids.
    """
    regulars = {}
    for advertiser in np.argsort(-bidders.bids, kind="stable")[:EQUAL_VOTERS]:
        bids = np.flatnonzero(bidders.advertiser_of == advertiser)
        if len(np.unique(block_of[bids])) > blocks / 2:
            amounts = np.column_stack([bidders.worth[bids], bidders.values[bids]])
            regulars[advertiser] = np.ma.log(_block_means(amounts, block_of[bids], blocks))
    occasional = ~np.isin(bidders.advertiser_of, list(regulars)) & (bidders.worth > 0)
    if len(regulars) < _FEWEST_REGULARS and np.count_nonzero(occasional) >= blocks:
        log_worth = np.log(bidders.worth[occasional, None])
        return _block_means(log_worth, block_of[occasional], blocks).filled(np.nan)
    if not regulars:
        return np.full((blocks, 1), np.nan)
    centred = [logs - logs.mean(axis=0) for logs in regulars.values()]
    return np.ma.median(np.ma.stack(centred), axis=0).filled(np.nan)


def _block_means(amounts: np.ndarray, block_of: np.ndarray, blocks: int) -> np.ma.MaskedArray:
    """The mean row of `amounts` in each block, masked where a block has none. Rows are in order."""
    present, starts, counts = np.unique(block_of, return_index=True, return_counts=True)
    means = np.ma.masked_array(np.ones((blocks, amounts.shape[1])), mask=True)
    means[present] = np.add.reduceat(amounts, starts) / counts[:, None]
    return means


def _daily_cycle(index: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The part of an index that depends on the time of day, if it spans two days or more.

    Sines and cosines are fitted to the steps from block to block. A shift is then one outlying
    step, which a second fit leaves out.
    """
    known = np.isfinite(index)
    if np.ptp(times) < 2 * DAY or np.count_nonzero(known) < _FEWEST_BLOCKS:
        return np.zeros(len(index))
    angles = 2 * np.pi * (times[:, None] % DAY) / DAY * _HARMONICS
    waves = np.hstack([np.sin(angles), np.cos(angles)])
    steps, wave_steps = np.diff(index[known]), np.diff(waves[known], axis=0)

    def fit(kept: np.ndarray) -> np.ndarray:
        design = wave_steps[kept]
        penalised = design.T @ design + _RIDGE * np.eye(design.shape[1])
        return np.linalg.solve(penalised, design.T @ steps[kept])

    residuals = steps - wave_steps @ fit(np.ones(len(steps), bool))
    reach = _OUTLYING_STEP * deviation(residuals, np.ones(len(steps)))
    return waves @ fit(np.abs(residuals) <= reach)


def _latest_shift(
    index: np.ndarray, start: int, least: np.ndarray, fewest_after: int, tail: float
) -> int:
    """The first block after the latest shift in an index, searching from the block `start`."""
    blocks = np.flatnonzero(np.isfinite(index))
    if len(blocks) < _FEWEST_BLOCKS:
        return start
    steps = np.diff(index[blocks])
    noise = np.hypot(deviation(steps, np.ones(len(steps))) / np.sqrt(2), tail)
    blocks = blocks[blocks >= start]
    while split := _largest_shift(index[blocks], noise, least, fewest_after):
        blocks = blocks[split:]
        start = int(blocks[0])
    return start


def _largest_shift(index: np.ndarray, noise: float, least: np.ndarray, fewest_after: int) -> int:
    """Where to split an index into two levels, or 0 if no split counts as a shift.

    The split after k of n blocks has the shift d_k = mean after - mean before, with standard error
    noise * sqrt(1/k + 1/(n - k)). The best split has the largest ratio of the two. `least` has the
    smallest rise and the smallest fall that count.
    """
    before = np.arange(1, len(index) - fewest_after + 1)
    if not len(before):
        return 0
    after, sums = len(index) - before, np.cumsum(index)[before - 1]
    changes = (index.sum() - sums) / after - sums / before
    shifts = np.abs(changes)
    errors_per_noise = np.sqrt(1 / before + 1 / after)
    best = np.argmax(shifts / errors_per_noise)
    threshold = max(
        least[int(changes[best] < 0)], _STANDARD_ERRORS * noise * errors_per_noise[best]
    )
    return int(before[best]) if shifts[best] > threshold else 0
