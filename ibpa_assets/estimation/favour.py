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
from ibpa_assets.estimation.quality import Qualities

_SLOT_WINS, _CELL_WINS = 30.0, 50.0  # the weight of the slot above, and of the slot's own mean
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
        favour, wins = _favour(report, log)
        if np.ptp(favour) > 1e-6 and (adjust or _credible(report, favour, wins)):
            weighted = replace(report, impressions=report.impressions * favour)
            return replace(fit_clicks(weighted, slots, goodness), adjusted=True)
    return fit_clicks(report, slots, goodness)


def _favour(report: ClickReport, log: AuctionLog) -> tuple[np.ndarray, np.ndarray]:
    """For each row: its advertiser's mean score in that slot over its usual one, and its wins."""
    bidders, slots = len(report.advertiser_of), int(report.slot.max())
    qualities = Qualities.of(log, np.full(bidders, np.nan))
    log = qualities.fill(log)
    slot = logged_slots(log)
    won = (slot > 0) & (slot <= slots) & (log.advertiser >= 0)
    advertiser, slot = log.advertiser[won], slot[won] - 1
    ratio = log.quality[won] / qualities.scores[advertiser]
    total, wins = np.bincount(slot, ratio, slots), np.bincount(slot, minlength=slots)
    usual = np.ones(slots + 1)
    for s in range(slots):
        usual[s] = (total[s] + _SLOT_WINS * usual[s - 1]) / (wins[s] + _SLOT_WINS)
    code = report.advertiser_of[advertiser].astype(np.int64)
    cells, cell = np.unique(code * slots + slot, return_inverse=True)
    wins = np.append(np.bincount(cell), 0)
    own = np.bincount(cell, ratio - usual[slot], len(wins)) / (wins + _CELL_WINS)
    wanted = report.advertiser.astype(np.int64) * slots + report.slot - 1
    place = np.searchsorted(cells, wanted)
    place[np.append(cells, -1)[place] != wanted] = -1
    return usual[report.slot - 1] + own[place], wins[place]


def _credible(report: ClickReport, favour: np.ndarray, wins: np.ndarray) -> bool:
    """Whether impressions follow the wins, and clicks do not clearly ignore `favour`."""
    slots = int(report.slot.max())
    key = report.advertiser.astype(np.int64) * slots + report.slot - 1
    cells, first, cell = np.unique(key, return_index=True, return_inverse=True)
    clicks, mean = np.bincount(cell, report.clicks), np.bincount(cell, report.impressions) + 1e-9
    volumes = np.sqrt([mean, wins[first]])
    if not volumes.std(axis=1).min() > 1e-6 or np.corrcoef(volumes)[0, 1] < _SAME_TRAFFIC:
        return False
    # One scoring step gives the slope on what advertiser and slot effects leave of log favour.
    factors, spare = np.divmod(cells, slots), np.log(favour[first])
    for _ in range(100):
        for code in factors:
            mean *= ((np.bincount(code, clicks) + 1e-9) / np.bincount(code, mean).clip(1e-300))[
                code
            ]
    for _ in range(100):
        for code in factors:
            spare -= (np.bincount(code, spare * mean) / np.bincount(code, mean).clip(1e-300))[code]
    pull = (clicks - mean) * spare
    # Poisson's variance, or the observed one where the report is noisier than that.
    information = mean @ spare**2
    error = np.sqrt(max(information, len(pull) * pull.var()))
    return bool(pull.sum() >= min(information / 2, information - _CLEAR * error))
