"""The click model: a click rate is a slot effect times a segment effect times a quality score."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.logs import ClickReport

_MAX_ITERATIONS = 5000


@dataclass(frozen=True, eq=False)
class ClickModel:
    """Slot effects, and effects for the auction log's segments and advertisers.

    `measured` marks the slots that the report covers, and `confounded` those that share no clicked
    advertiser with the top slot, however indirectly. `qualities` is NaN for advertisers that the
    report lacks. `pseudo_r2` is McFadden's. `adjusted` says that logged quality scores were used.
    """

    slot_effects: np.ndarray
    segment_effects: np.ndarray
    qualities: np.ndarray
    measured: np.ndarray = field(default_factory=lambda: np.zeros(1, bool))
    confounded: np.ndarray = field(default_factory=lambda: np.zeros(1, bool))
    pseudo_r2: float | None = None
    deviance_r2: float | None = None
    iterations: int = 0
    adjusted: bool = False

    @property
    def converged(self) -> bool:
        return self.iterations < _MAX_ITERATIONS


def fit_clicks(report: ClickReport, slots: int = 1, goodness: bool = True) -> ClickModel:
    """Poisson quasi-maximum likelihood, with slot effects that start at 1 and never rise.

    The result covers at least `slots` slots. One slot needs no clicks at all.
    """
    report = report.take(report.impressions > 0)
    if not report.clicks.any():
        if slots > 1:
            cause = "the click report has no clicks, so slot effects cannot be estimated"
            raise InputError(cause, "Give a report that covers more days.")
        unknown = np.full(len(report.advertiser_of), np.nan)
        return ClickModel(np.ones(1), np.ones(len(report.audience_of)), unknown)
    measured = np.bincount(report.slot - 1, minlength=slots) > 0
    shape = (report.advertiser.max() + 1, measured.sum(), report.audience.max() + 1)
    place = (report.advertiser, np.cumsum(measured)[report.slot - 1] - 1, report.audience)
    cells, cell = np.unique(np.ravel_multi_index(place, shape), return_inverse=True)
    advertiser, slot, audience = np.unravel_index(cells, shape)
    shown, clicks = np.bincount(cell, report.impressions), np.bincount(cell, report.clicks)
    effects, appeal, quality, iterations = _alternate(advertiser, slot, audience, shown, clicks)
    rate = quality[advertiser] * effects[slot] * appeal[audience]
    exposure = np.bincount(audience, shown * quality[advertiser] * effects[slot])
    appeal = _shrunk(np.bincount(audience, clicks), exposure)
    level = np.average(appeal, weights=np.bincount(audience, shown))
    exposure = np.bincount(advertiser, shown * effects[slot] * appeal[audience] / level)
    quality = np.where(exposure > 0, _shrunk(np.bincount(advertiser, clicks), exposure), np.nan)
    confounded = np.zeros(len(measured), bool)
    confounded[measured] = _unlinked(advertiser, slot, clicks)
    pseudo_r2, deviance_r2 = _goodness(report, rate[cell]) if goodness else (None, None)
    return ClickModel(
        _filled(effects, measured),
        _looked_up(appeal / level, report.audience_of, 1.0),
        _looked_up(quality, report.advertiser_of, np.nan),
        measured,
        confounded,
        pseudo_r2,
        deviance_r2,
        iterations,
    )


def _alternate(
    advertiser: np.ndarray,
    slot: np.ndarray,
    audience: np.ndarray,
    shown: np.ndarray,
    clicks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Maximise over each set of effects in turn. For slots, that is an isotonic regression."""
    from sklearn.isotonic import isotonic_regression

    won = [np.bincount(codes, clicks) for codes in (advertiser, slot, audience)]
    quality, effects, appeal = (np.ones(len(total)) for total in won)
    change, iterations = np.inf, 0
    while change > 1e-10 and iterations < _MAX_ITERATIONS:
        iterations += 1
        before = np.append(effects, appeal)
        exposure = np.bincount(slot, shown * quality[advertiser] * appeal[audience]) + 1e-12
        effects = isotonic_regression(won[1] / exposure, sample_weight=exposure, increasing=False)
        effects /= effects[0]
        seen = shown * effects[slot]
        quality = won[0] / (np.bincount(advertiser, seen * appeal[audience]) + 1e-300)
        if len(appeal) > 1:
            appeal = won[2] / (np.bincount(audience, seen * quality[advertiser]) + 1e-300)
        change = np.abs(np.append(effects, appeal) - before).max()
    return effects, appeal, quality, iterations


def _shrunk(clicks: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Rates under a gamma prior fitted by moments, so that none is zero for want of data."""
    mean, seen = clicks.sum() / exposure.sum(), exposure > 0
    excess = np.sum((clicks - mean * exposure)[seen] ** 2 / exposure[seen]) - mean * seen.sum()
    spread = exposure.sum() - exposure @ exposure / exposure.sum()
    strength = mean * spread / excess if excess > 0 and spread > 0 else 1e6 * exposure.sum()
    return (clicks + strength * mean) / (exposure + strength)


def _unlinked(advertiser: np.ndarray, slot: np.ndarray, clicks: np.ndarray) -> np.ndarray:
    clicked = (np.bincount(advertiser, clicks) > 0)[advertiser]
    linked = np.arange(slot.max() + 1) == 0
    for _ in range(len(linked)):
        reached = np.bincount(advertiser, clicked & linked[slot]) > 0
        linked[slot[reached[advertiser]]] = True
        if linked.all():
            break
    return ~linked


def _filled(effects: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Slots that the report skips follow a power law through those around them."""
    position = np.log(np.arange(1, len(measured) + 1))
    known, level = position[measured], np.log(np.maximum(effects, 1e-300))
    slope = (level[-1] - level[0]) / (known[-1] - known[0]) if len(known) > 1 else 0.0
    beyond = position - np.clip(position, known[0], known[-1])
    filled = np.exp(np.interp(position, known, level) + max(slope, -5.0) * beyond)
    filled[measured] = effects
    return np.minimum.accumulate(np.where(filled > 1e-9, filled, 0) / filled[0])


def _looked_up(effects: np.ndarray, codes: np.ndarray, default: float) -> np.ndarray:
    return np.append(effects, default)[np.where(codes < len(effects), codes, -1)]


def _goodness(report: ClickReport, rate: np.ndarray) -> tuple[float, float]:
    """McFadden's and the deviance pseudo-R2, against one click rate for every row."""
    from scipy.special import gammaln, xlogy

    clicks, constant = report.clicks, gammaln(report.clicks + 1.0).sum()
    flat = report.impressions * (clicks.sum() / report.impressions.sum())
    fitted, null, saturated = (
        float(np.sum(xlogy(clicks, mean) - mean) - constant)
        for mean in (report.impressions * rate, flat, clicks)
    )
    return 1 - fitted / null, (fitted - null) / (saturated - null) if saturated > null else 1.0
