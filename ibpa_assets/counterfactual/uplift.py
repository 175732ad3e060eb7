"""One mechanism's revenue against another's, and how far the evidence supports its sign."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Row = dict[str, Any]
Sign = Literal["gain", "loss", "unsure"]

NOISE = 2.0  # standard errors of simulation within which a difference counts as none
NEGLIGIBLE = 5e-5  # a relative change that rounds to 0.00%
SMALLEST_SHOWN = 0.0005  # half of the last digit in a figure such as +12.3%


def relative(after: float | None, before: float | None) -> float | None:
    """The change as a share of the size of what there was, if there was anything."""
    return None if after is None or not before else (after - before) / abs(before)


def falls_short(uplift: float, error: float, tolerance: float = 0.0) -> bool:
    """Whether revenue is lower by more than the share `tolerance`, beyond simulation error."""
    return bool(uplift + NOISE * error < -tolerance)


def clear_change(after: Row, before: Row) -> float | None:
    """The relative change in revenue between two rows, or None within their simulation error.

    That error is taken as if they shared no draws, which is cautious where they do.
    """
    noise = NOISE * math.hypot(after["revenue_se"] or 0, before["revenue_se"] or 0)
    clear = abs(after["revenue"] - before["revenue"]) > max(noise, NEGLIGIBLE * before["revenue"])
    return relative(after["revenue"], before["revenue"]) if clear else None


def change_at_welfare(below: Row, above: Row, today: Row) -> float | None:
    """The `clear_change` from today of a mix of two plans that keeps today's advertiser welfare.

    Running one plan or the other at random gives every point on the line between them.
    """
    welfare = [below["advertiser_welfare"], above["advertiser_welfare"]]
    revenue = np.interp(today["advertiser_welfare"], welfare, [below["revenue"], above["revenue"]])
    return clear_change(below | {"revenue": float(revenue)}, today)


@dataclass(frozen=True)
class UpliftEvidence:
    """An uplift, which is one revenue over another less 1, with three kinds of doubt about it.

    Attributes:
        error: The standard error of simulation.
        bounds: The interval of estimation, if one was computed, at the confidence `level`.
        cases: The uplift under other assumptions, as rows with an `assumption` and an `uplift`.
        misfit_share: The share of the interval's variance that is the model's misfit.
    """

    mechanism: str
    baseline: str
    estimate: float
    error: float
    bounds: tuple[float, float] | None
    level: float | None
    cases: Sequence[Mapping[str, Any]]
    misfit_share: float = 0.0

    @property
    def has_interval(self) -> bool:
        return self.bounds is not None

    @property
    def spans_zero(self) -> bool:
        if self.bounds is None:
            return False
        lower, upper = self.bounds
        return lower <= 0 <= upper

    @property
    def within_noise(self) -> bool:
        return abs(self.estimate) <= max(NOISE * self.error, NEGLIGIBLE)

    @property
    def sign(self) -> Sign:
        if self.spans_zero or self.within_noise:
            return "unsure"
        return "gain" if self.estimate > 0 else "loss"

    def range(self, assumption: str | None = None) -> tuple[float, float]:
        """The least and the most over one assumption or all, the main estimate included."""
        varied = [row["uplift"] for row in self.cases if assumption in (None, row["assumption"])]
        uplifts = [self.estimate, *varied]
        return min(uplifts), max(uplifts)

    def width(self, assumption: str | None = None) -> float:
        least, most = self.range(assumption)
        return most - least

    def moves_with(self, assumption: str | None = None) -> bool:
        """Whether by enough to stand out from rounding and from simulation error."""
        return self.width(assumption) >= max(SMALLEST_SHOWN, NOISE * self.error)

    @property
    def assumptions(self) -> list[str]:
        """Those that were varied, the one with the widest range first."""
        names = dict.fromkeys(row["assumption"] for row in self.cases)
        return sorted(names, key=self.width, reverse=True)
