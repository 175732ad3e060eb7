"""Slot effects, apart from the luck that puts an ad in a slot.

An advertiser ranks higher in the auctions where its quality score is higher. The top slots' click
rates so owe something to quality that one effect for each advertiser cannot remove. Logged scores
measure it, and they are used if the click report covers the same traffic and does not refute them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.estimation.bounds import logged_slots
from ibpa_assets.estimation.clicks import ClickModel, fit_clicks
from ibpa_assets.estimation.logs import AuctionLog, ClickReport
from ibpa_assets.estimation.observations import distinct_keys
from ibpa_assets.estimation.quality import Qualities

_SLOT_WINS, _CELL_WINS = 30.0, 25.0  # the weights of the slot above, and of the slot's own mean
_CLEAR = 3.0  # standard errors
_SAME_TRAFFIC = 0.7  # the correlation of impressions with logged wins, by advertiser and slot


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
        favour, wins = _favour(log, report.advertiser_of, cells, width)
        shown, clicks = np.bincount(cell, report.impressions), np.bincount(cell, report.clicks)
        if np.ptp(favour) > 1e-6 and (
            adjust
            or _same_traffic(shown, wins)
            and not _refuted(np.divmod(cells, width), shown, clicks, favour)
        ):
            weighted = replace(report, impressions=report.impressions * favour.mean(axis=0)[cell])
            return replace(fit_clicks(weighted, slots, goodness), adjusted=True)
    return fit_clicks(report, slots, goodness)


def _favour(
    log: AuctionLog, advertiser_of: np.ndarray, cells: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each advertiser and slot: its mean score there over its usual one, and its wins there.

    The first is measured twice, on separate halves of the wins.
    """
    qualities = Qualities.of(log, np.full(len(advertiser_of), np.nan))
    log = qualities.fill(log)
    slot = logged_slots(log)
    won = (slot > 0) & (slot <= width) & (log.advertiser >= 0)
    advertiser, slot = log.advertiser[won], slot[won] - 1
    ratio = log.quality[won] / qualities.scores[advertiser]
    total, wins = np.bincount(slot, ratio, width), np.bincount(slot, minlength=width)
    usual = np.ones(width + 1)
    for s in range(width):
        usual[s] = (total[s] + _SLOT_WINS * usual[s - 1]) / (wins[s] + _SLOT_WINS)
    key = advertiser_of[advertiser].astype(np.int64) * width + slot
    place = np.minimum(np.searchsorted(cells, key), len(cells) - 1)
    reported, half = cells[place] == key, np.arange(len(key)) % 2
    spare, wins = (
        np.bincount(half * len(cells) + place, reported * x, 2 * len(cells)).reshape(2, -1)
        for x in (ratio - usual[slot], 1.0)
    )
    return usual[cells % width] + spare / (wins + _CELL_WINS), wins.sum(axis=0)


def _same_traffic(shown: np.ndarray, wins: np.ndarray) -> bool:
    varied = np.ptp(shown) > 0 and np.ptp(wins) > 0
    return bool(varied and np.corrcoef(np.sqrt([shown, wins]))[0, 1] >= _SAME_TRAFFIC)


def _refuted(
    factors: tuple[np.ndarray, ...], shown: np.ndarray, clicks: np.ndarray, favour: np.ndarray
) -> bool:
    """Whether clicks clearly fail to follow what advertiser and slot effects leave of `favour`."""
    mean, halves = shown + 1e-9, np.log(favour)
    for code in factors * 60:
        mean *= ((np.bincount(code, clicks) + 1e-9) / np.bincount(code, mean).clip(1e-300))[code]
    for code in factors * 60:
        for half in halves:
            half -= (np.bincount(code, half * mean) / np.bincount(code, mean).clip(1e-300))[code]
    # What the halves agree on is signal, and says how far clicks should follow their average.
    average, noise = halves.mean(axis=0), (halves[0] - halves[1]) / 2
    found, expected = (clicks - mean) @ average, mean @ halves.prod(axis=0)
    dispersion = max(np.mean((clicks - mean) ** 2 / (mean + 1)), 1)
    variance = dispersion * mean @ average**2 + (mean * noise) ** 2 @ (average**2 + noise**2)
    return bool(found < min(expected / 2, expected - _CLEAR * np.sqrt(variance)))
