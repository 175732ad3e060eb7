"""The line that announces each step, with the time that the run has left."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from time import monotonic

# Typical seconds of the steps that take long, for a home's first run. Only their ratios matter.
_TYPICAL = {
    "backtest": 3.0,
    "budget_outcomes": 6.0,
    "correlation_sweep": 4.0,
    "counterfactual_metrics": 9.0,
    "hedge": 8.0,
    "incentive_audit": 7.0,
    "joint_stress": 3.0,
    "lasting_shading": 3.0,
    "market": 4.0,
    "mechanisms": 3.0,
    "published_results": 2.0,
    "report": 4.0,
    "revenue_curves": 12.0,
    "rule_audits": 6.0,
    "sensitivity": 7.0,
    "stress_test": 5.0,
    "uplift_intervals": 7.0,
    "welfare_frontier": 2.0,
}
_ANY_STEP = 0.5  # seconds that no step is quicker than, with its preview and plot
_LEAST_DONE = 0.1  # the share of the work from which the pace so far says something


class Progress:
    """`last_seconds` has what each step took in the home's last run, if there was one.

    A scenario is not `timed`, because what it will reuse is known only step by step.
    """

    def __init__(
        self,
        steps: Sequence[str],
        last_seconds: Mapping[str, float],
        timed: bool,
        left_out: Collection[str] = (),
    ) -> None:
        self._timed = timed
        known = last_seconds if set(steps) <= set(last_seconds) else _TYPICAL
        self._weights = {name: known.get(name, 0.0) + _ANY_STEP for name in steps}
        self._weights |= dict.fromkeys(left_out, 0.0)
        self._done, self._started = 0.0, monotonic()
        self.number, self.total = 0, len(steps)

    def begin(self, name: str) -> str:
        """Count a step as begun, and return its line."""
        self.number += 1
        line, whole = f"[{self.number:2}/{self.total}] {name}", sum(self._weights.values())
        if self._timed and self._done >= _LEAST_DONE * whole:
            pace = (monotonic() - self._started) / self._done
            line = f"{line:<36} about {_duration(pace * (whole - self._done))} left"
        self._done += self._weights.get(name, 0.0)
        return line


def _duration(seconds: float) -> str:
    return f"{5 * round(seconds / 5) or 5} s" if seconds < 90 else f"{round(seconds / 60)} min"
