"""The click model: a click rate is a slot effect times a segment effect times a quality score.

    E[clicks] = impressions * slot_effects[slot] * segment_effects[segment] * qualities[advertiser]

This is the paper's appendix "Slot Effects", with an effect for each segment as well.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.logs import ClickReport

_MAX_ITERATIONS = 5000
_TOLERANCE = 1e-10
_COMPLETE_POOLING = 1e6  # the prior's weight against all the data, when rates differ only by chance
_STEEPEST_POWER = -5.0  # a last measured slot without clicks would otherwise give minus infinity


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

    # Add up the rows of each advertiser, measured slot and audience.
    shape = (report.advertiser.max() + 1, measured.sum(), report.audience.max() + 1)
    place = (report.advertiser, np.cumsum(measured)[report.slot - 1] - 1, report.audience)
    cells, cell = np.unique(np.ravel_multi_index(place, shape), return_inverse=True)
    advertiser, slot, audience = np.unravel_index(cells, shape)
    impressions, clicks = np.bincount(cell, report.impressions), np.bincount(cell, report.clicks)

    effects, audience_effects, quality, iterations = _alternate(
        advertiser, slot, audience, impressions, clicks
    )
    rate = quality[advertiser] * effects[slot] * audience_effects[audience]
    # Shrink the thin effects, and scale those of audiences to average 1 over impressions.
    exposure = np.bincount(audience, impressions * quality[advertiser] * effects[slot])
    audience_effects = _shrunk(np.bincount(audience, clicks), exposure)
    mean_effect = np.average(audience_effects, weights=np.bincount(audience, impressions))
    exposure = np.bincount(
        advertiser, impressions * effects[slot] * audience_effects[audience] / mean_effect
    )
    quality = np.where(exposure > 0, _shrunk(np.bincount(advertiser, clicks), exposure), np.nan)
    confounded = np.zeros(len(measured), bool)
    confounded[measured] = _unlinked(advertiser, slot, clicks)
    pseudo_r2, deviance_r2 = _goodness(report, rate[cell]) if goodness else (None, None)
    return ClickModel(
        slot_effects=_filled(effects, measured),
        segment_effects=_looked_up(audience_effects / mean_effect, report.audience_of, 1.0),
        qualities=_looked_up(quality, report.advertiser_of, np.nan),
        measured=measured,
        confounded=confounded,
        pseudo_r2=pseudo_r2,
        deviance_r2=deviance_r2,
        iterations=iterations,
    )


def _alternate(
    advertiser: np.ndarray,
    slot: np.ndarray,
    audience: np.ndarray,
    impressions: np.ndarray,
    clicks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Maximise over each set of effects in turn. For slots, that is an isotonic regression.

    Given the others, an effect is its clicks over its exposure: impressions times those others.
    Returns the effects of slots, audiences and advertisers, and the number of iterations.
    """
    from scipy.optimize import isotonic_regression

    advertiser_clicks = np.bincount(advertiser, clicks)
    slot_clicks = np.bincount(slot, clicks)
    audience_clicks = np.bincount(audience, clicks)
    quality = np.ones(len(advertiser_clicks))
    effects = np.ones(len(slot_clicks))
    audience_effects = np.ones(len(audience_clicks))
    change, iterations = np.inf, 0
    while change > _TOLERANCE and iterations < _MAX_ITERATIONS:
        iterations += 1
        before = np.append(effects, audience_effects)
        exposure = (
            np.bincount(slot, impressions * quality[advertiser] * audience_effects[audience])
            + 1e-12
        )
        effects = isotonic_regression(slot_clicks / exposure, weights=exposure, increasing=False).x
        effects /= effects[0]
        examined = impressions * effects[slot]
        quality = advertiser_clicks / (
            np.bincount(advertiser, examined * audience_effects[audience]) + 1e-300
        )
        if len(audience_effects) > 1:
            audience_effects = audience_clicks / (
                np.bincount(audience, examined * quality[advertiser]) + 1e-300
            )
        change = np.abs(np.append(effects, audience_effects) - before).max()
    return effects, audience_effects, quality, iterations


def _shrunk(clicks: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Rates under a gamma prior fitted by moments, so that none is zero for want of data.

    A rate is (clicks + k * mean) / (exposure + k), where k = mean / variance of the true rates.
    """
    mean, exposed = clicks.sum() / exposure.sum(), exposure > 0
    excess = (
        np.sum((clicks - mean * exposure)[exposed] ** 2 / exposure[exposed]) - mean * exposed.sum()
    )
    spread = exposure.sum() - exposure @ exposure / exposure.sum()
    strength = (
        mean * spread / excess if excess > 0 and spread > 0 else _COMPLETE_POOLING * exposure.sum()
    )
    return (clicks + strength * mean) / (exposure + strength)


def _unlinked(advertiser: np.ndarray, slot: np.ndarray, clicks: np.ndarray) -> np.ndarray:
    """The slots that no chain of clicked advertisers, each shown in two slots, ties to the top."""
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
    known, log_effects = position[measured], np.log(np.maximum(effects, 1e-300))
    slope = (log_effects[-1] - log_effects[0]) / (known[-1] - known[0]) if len(known) > 1 else 0.0
    beyond = position - np.clip(position, known[0], known[-1])
    filled = np.exp(np.interp(position, known, log_effects) + max(slope, _STEEPEST_POWER) * beyond)
    filled[measured] = effects
    return np.minimum.accumulate(np.where(filled > 1e-9, filled, 0) / filled[0])


def _looked_up(effects: np.ndarray, codes: np.ndarray, default: float) -> np.ndarray:
    """`effects[codes]`, with `default` for a code of -1 or past the end."""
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
