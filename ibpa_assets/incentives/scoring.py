"""From what a panel's bidders got, honestly and otherwise, to the figures of an audit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.tally import Tally
from ibpa_assets.incentives.result import SIGNIFICANT, Audit, Finding, summarise

CHOOSING_SHARE = 8  # lies are chosen on one auction for every this many that score them
_ROUNDING = 1e-6  # of utility: a smaller gain is no gain


class Estimate(NamedTuple):
    mean: float
    error: float


def estimate(sample: np.ndarray) -> Estimate:
    mean = float(sample.mean())
    deviations = sample - mean
    return Estimate(mean, math.sqrt(deviations @ deviations / (len(sample) - 1) / len(sample)))


def clearly_gains(gains: np.ndarray, honest: Tally[np.ndarray]) -> bool:
    """Whether a gain in each auction stands out from both noise and rounding."""
    gain = estimate(gains)
    return bool(gain.mean > SIGNIFICANT * gain.error + _ROUNDING * np.abs(honest.utility).mean())


class Scores:
    """One panel's findings. Its bidders share rivals, so errors are measured on their totals."""

    def __init__(self) -> None:
        self.findings: list[Finding] = []
        self._gains: np.ndarray | float = 0.0  # of all its liars, in each fresh auction
        self._savings: np.ndarray | float = 0.0

    def add_honest(self, honest: Tally[np.ndarray]) -> None:
        self.findings.append(_finding(False, 0.0, honest, honest))

    def add_liar(
        self, seeming_gain: float, honest: Tally[np.ndarray], lying: Tally[np.ndarray]
    ) -> None:
        """Both tallies are of the panel's fresh auctions."""
        self.findings.append(_finding(True, seeming_gain, honest, lying))
        self._gains = self._gains + lying.utility - honest.utility
        self._savings = self._savings + honest.spend - lying.spend

    @property
    def gain_se(self) -> float:
        return estimate(self._gains).error if isinstance(self._gains, np.ndarray) else 0.0

    @property
    def saving_se(self) -> float:
        return estimate(self._savings).error if isinstance(self._savings, np.ndarray) else 0.0


def audit_of(panels: Sequence[Scores]) -> Audit:
    return summarise(
        [finding for panel in panels for finding in panel.findings],
        gain_se=math.hypot(*(panel.gain_se for panel in panels)),
        saving_se=math.hypot(*(panel.saving_se for panel in panels)),
    )


def _finding(
    lies: bool, seeming_gain: float, honest: Tally[np.ndarray], lying: Tally[np.ndarray]
) -> Finding:
    gain, utility = estimate(lying.utility - honest.utility), estimate(honest.utility)
    return Finding(
        lies=lies,
        seeming_gain=seeming_gain,
        gain=gain.mean,
        gain_se=gain.error,
        utility=utility.mean,
        utility_se=utility.error,
        spend=honest.spend.mean(),
        saving=np.mean(honest.spend - lying.spend),
        clicks=honest.clicks.mean(),
        withheld=honest.withheld.mean(),
    )
