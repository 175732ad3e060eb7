"""Slot effects, apart from the luck that puts an ad in a slot.

An advertiser ranks higher in the auctions where its quality score is higher. The top slots' click
rates so owe something to quality that one effect for each advertiser cannot remove. Logged scores
measure it, and they are used if the click report covers the same traffic and does not refute them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.estimation.clicks.model import ClickModel, fit_clicks
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.logs import AuctionLog, ClickReport
from ibpa_assets.estimation.priors.observations import distinct_keys
from ibpa_assets.estimation.replay import replay

# A slot's mean relative score is shrunk toward that of the slot above, and an advertiser's in a
# slot toward the slot's. These are the weights of those two priors, in wins.
_SLOT_WINS, _CELL_WINS = 30.0, 25.0
_CLEAR_ERRORS = 3.0
_SAME_TRAFFIC = 0.7  # the correlation of impressions with logged wins, by advertiser and slot
_SWEEPS = 60  # over advertisers and slots in turn, to fit or remove their effects


def fit_click_model(
    report: ClickReport,
    log: AuctionLog,
    slots: int,
    adjust: bool | None = None,
    goodness: bool = True,
) -> ClickModel:
    """`fit_clicks`, with impressions weighted by logged quality. None leaves `adjust` to a test."""
    if adjust is not False and report.clicks.any():
        width = int(report.slot.max())
        key = report.advertiser.astype(np.int64) * width + report.slot - 1
        cells, cell = distinct_keys(key, key.max() + 1)
        relative_scores, wins = _relative_scores(log, report.advertiser_of, cells, width)
        impressions, clicks = (
            np.bincount(cell, report.impressions),
            np.bincount(cell, report.clicks),
        )
        varies = np.ptp(relative_scores) > 1e-6
        if varies and adjust is None:
            factors = np.divmod(cells, width)
            adjust = _same_traffic(impressions, wins) and not _refuted(
                factors, impressions, clicks, relative_scores
            )
        if varies and adjust:
            weighted = replace(
                report, impressions=report.impressions * relative_scores.mean(axis=0)[cell]
            )
            return replace(fit_clicks(weighted, slots, goodness), adjusted=True)
    return fit_clicks(report, slots, goodness)


def _relative_scores(
    log: AuctionLog, advertiser_of: np.ndarray, cells: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each advertiser and slot: its mean score there over its usual one, and its wins there.

    The first is measured twice, on separate halves of the wins, and has shape [2, cells]. A cell is
    advertiser * width + slot, in the click report's codes.
    """
    qualities = Qualities.of(log, np.full(len(advertiser_of), np.nan))
    log = qualities.fill(log)
    slot = replay(log, np.ones(log.slots.max())).slot
    won = (slot > 0) & (slot <= width) & (log.advertiser >= 0)
    advertiser, slot = log.advertiser[won], slot[won] - 1
    ratio = log.quality[won] / qualities.scores[advertiser]
    total, wins = np.bincount(slot, ratio, width), np.bincount(slot, minlength=width)
    slot_mean = np.ones(width + 1)
    for s in range(width):
        slot_mean[s] = (total[s] + _SLOT_WINS * slot_mean[s - 1]) / (wins[s] + _SLOT_WINS)
    key = advertiser_of[advertiser].astype(np.int64) * width + slot
    place = np.minimum(np.searchsorted(cells, key), len(cells) - 1)
    reported, half = cells[place] == key, np.arange(len(key)) % 2
    excess, wins = (
        np.bincount(half * len(cells) + place, reported * x, 2 * len(cells)).reshape(2, -1)
        for x in (ratio - slot_mean[slot], 1.0)
    )
    return slot_mean[cells % width] + excess / (wins + _CELL_WINS), wins.sum(axis=0)


def _same_traffic(impressions: np.ndarray, wins: np.ndarray) -> bool:
    varied = np.ptp(impressions) > 0 and np.ptp(wins) > 0
    return bool(varied and np.corrcoef(np.sqrt([impressions, wins]))[0, 1] >= _SAME_TRAFFIC)


def _refuted(
    factors: tuple[np.ndarray, ...],
    impressions: np.ndarray,
    clicks: np.ndarray,
    relative_scores: np.ndarray,
) -> bool:
    """Whether clicks clearly fail to follow the logged scores, within advertisers and slots.

    This is a score test. With x the log of the relative scores, net of advertiser and slot effects,
    the score is sum((clicks - mean) * x). It refutes the logged scores if it falls short of what
    they predict by half, and by several standard errors. `factors` are each cell's two codes.
    """
    mean, halves = impressions + 1e-9, np.log(relative_scores)
    for code in factors * _SWEEPS:
        ratio = (np.bincount(code, clicks) + 1e-9) / np.bincount(code, mean).clip(1e-300)
        mean *= ratio[code]
    for code in factors * _SWEEPS:
        for half in halves:
            half -= (np.bincount(code, half * mean) / np.bincount(code, mean).clip(1e-300))[code]
    # What the halves agree on is signal, and says how far clicks should follow their average.
    average, noise = halves.mean(axis=0), (halves[0] - halves[1]) / 2
    score = (clicks - mean) @ average
    expected = mean @ halves.prod(axis=0)
    dispersion = max(np.mean((clicks - mean) ** 2 / (mean + 1)), 1)
    variance = dispersion * mean @ average**2 + (mean * noise) ** 2 @ (average**2 + noise**2)
    return bool(score < min(expected / 2, expected - _CLEAR_ERRORS * np.sqrt(variance)))
