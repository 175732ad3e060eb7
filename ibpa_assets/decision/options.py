"""Each step that a publisher could take: its gain, the range of that, and its worst case."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import NamedTuple

from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.counterfactual.uplift import NEGLIGIBLE, UpliftEvidence
from ibpa_assets.rehearsal.scoring import Rehearsed

_NORMAL_REACH = 1.645  # standard errors on each side of a 90% interval
_ROUNDING = 1e-6  # of a point


class Action(StrEnum):
    """The first four run from the simplest to the hardest."""

    KEEP = "keep today's auction"
    TUNE = "tune reserves"
    SCALAR = "run a scalar plan"
    PILOT = "pilot IBPA"
    DATA = "get better data"

    @property
    def effort(self) -> int:
        return list(Action).index(self)

    @property
    def noun(self) -> str:
        """What a change of auction runs, inside a sentence."""
        return {Action.TUNE: "tuned reserves", Action.SCALAR: "a scalar plan"}.get(self, "IBPA")


class Case(NamedTuple):
    scenario: str
    uplift: float


def lowest(cases: Iterable[Case]) -> Case | None:
    return min(cases, key=lambda case: case.uplift, default=None)


def rescaled(uplift: float, ratio: float) -> float:
    """The uplift if the plan's revenue is `ratio` times as much."""
    return uplift if ratio == 1 else (1 + uplift) * ratio - 1


class Span(NamedTuple):
    """Two uplifts."""

    low: float
    high: float

    @classmethod
    def of(cls, uplifts: Iterable[float]) -> Span:
        in_order = sorted(uplifts)
        return cls(in_order[0], in_order[-1])

    def widened(self, down: float, up: float) -> Span:
        """With the plan's revenue at each end multiplied by these ratios."""
        return Span(rescaled(self.low, down), rescaled(self.high, up))

    def in_whole_points(self) -> Span:
        """Rounded outward."""
        low, high = math.floor(100 * self.low + _ROUNDING), math.ceil(100 * self.high - _ROUNDING)
        return Span(low / 100, high / 100)

    def __str__(self) -> str:
        style = "+z.0%" if self.low < 0 else "z.0%"
        return " to ".join(dict.fromkeys(format(end, style) for end in self))


def sampling_ratios(unpaced: UpliftEvidence, judged: Rehearsed | None) -> tuple[float, float]:
    """The ends of the 90% sampling interval of a plan's revenue, over the estimate.

    They leave out the model's misfit, since a range spans the rehearsal's own figure instead.
    Without a bootstrap they come from the rehearsal's standard error, or else the simulation's.
    """
    if unpaced.bounds and unpaced.estimate > -1:
        kept = math.sqrt(1 - unpaced.misfit_share)
        lower, upper = (((1 + end) / (1 + unpaced.estimate)) ** kept for end in unpaced.bounds)
        return lower, upper
    uplift, error = unpaced.estimate, unpaced.error
    if judged and judged.uplift is not None and judged.uplift_se is not None:
        uplift, error = judged.uplift, judged.uplift_se
    reach = math.exp(min(_NORMAL_REACH * error / (1 + uplift), 1.0)) if uplift > -1 else 1.0
    return 1 / reach, reach


class Option(NamedTuple):
    """A change of auction, and what it gains over today's. Figures are after any budgets given.

    Attributes:
        uplift: The `forecast`, unless the rehearsal overrules it.
        span: What the logs cannot tell apart, in whole points. None without a joint stress test.
        worst: The lowest of `stressed`, of its rehearsals and of the `span`.
        left_out: A case below `worst` that it does not count, as its budgets are not the given
            ones.
        unpaced: The uplift without budgets, with its interval and other assumptions.
        forecast: None if the pacing equilibrium was not found.
        stressed: Its lowest uplift in the stress tests. None if they did not try it.
        scenarios: Its uplift in each scenario of the joint stress test, scaled as `uplift` is.
        day_one: Its rehearsal at the bids as logged.
        judged: The rehearsal that tests its forecast.
        is_vcg_fee: Whether it runs `VCG-fee`, under that name or as the robust plan.
    """

    action: Action
    mechanism: str
    uplift: float | None
    unpaced: UpliftEvidence
    forecast: float | None
    scenarios: Mapping[str, float]
    day_one: Rehearsed | None
    judged: Rehearsed | None
    is_vcg_fee: bool
    span: Span | None = None
    stressed: Case | None = None
    worst: Case | None = None
    left_out: Case | None = None

    @property
    def noun(self) -> str:
        return VCG_FEE if self.is_vcg_fee else self.action.noun

    @property
    def gain(self) -> float:
        return self.uplift or 0.0

    @property
    def gain_in_words(self) -> str:
        """The range, where there is one."""
        return str(self.span or Span(self.gain, self.gain))

    @property
    def worst_uplift(self) -> float:
        return self.worst.uplift if self.worst else 0.0

    @property
    def loses_at_first(self) -> bool:
        return (self.day_one_uplift or 0) < -NEGLIGIBLE

    @property
    def verdict(self) -> str | None:
        return self.judged.verdict if self.judged else None

    @property
    def day_one_uplift(self) -> float | None:
        return self.day_one.uplift if self.day_one else None
