"""Turnbull's estimate against surpyval's, and against lifelines' at a size that it can finish.

python -m benchmarks.turnbull

Every answer is scored by one likelihood function, on the intervals as `(lower, upper]`.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable

import numpy as np

from ibpa_assets.cli.common import print_table
from ibpa_assets.estimation.values.turnbull import turnbull

# Each method gives the points where its distribution function steps, and its values there.
Steps = tuple[np.ndarray, np.ndarray]


def intervals(size: int, decimals: int) -> tuple[np.ndarray, np.ndarray]:
    """Lognormal values, each placed among four random inspection points."""
    rng = np.random.default_rng(size)
    value = rng.lognormal(1, 0.6, size)
    points = np.sort(rng.lognormal(1, 0.8, (size, 4)).round(decimals), axis=1)
    ends = np.column_stack([np.zeros(size), points, np.full(size, np.inf)])
    place, row = (points < value[:, None]).sum(axis=1), np.arange(size)
    return ends[row, place], ends[row, place + 1]


def ours(lower: np.ndarray, upper: np.ndarray) -> Steps:
    fit = turnbull(lower, upper)
    assert fit.converged
    return fit.upper, np.cumsum(fit.mass)


def with_surpyval(lower: np.ndarray, upper: np.ndarray) -> Steps:
    from surpyval import Turnbull

    model = Turnbull.fit(xl=lower, xr=upper, turnbull_estimator="Kaplan-Meier")
    return model.x, 1 - model.R


def with_lifelines(lower: np.ndarray, upper: np.ndarray) -> Steps:
    from lifelines.fitters.npmle import npmle

    # Its intervals are closed, so each lower end moves up a little.
    mass, pieces = npmle(lower + 1e-9, upper)
    return np.array([piece.right for piece in pieces]), np.cumsum(mass)


def mean_log_likelihood(steps: Steps, lower: np.ndarray, upper: np.ndarray) -> float:
    cdf = np.append(0, steps[1])
    below, above = (cdf[np.searchsorted(steps[0], x, side="right")] for x in (lower, upper))
    return float(np.log(np.where(np.isinf(upper), 1, above) - below).mean())


def timed(method: Callable[..., Steps], *data: np.ndarray) -> tuple[float, Steps]:
    """The best of three runs, or of one if it is slow."""
    best = np.inf
    for _ in range(3):
        started = time.perf_counter()
        steps = method(*data)
        if (best := min(best, time.perf_counter() - started)) > 2:
            break
    return best, steps


def main() -> None:
    warnings.simplefilter("ignore")
    methods = {"ibpa": ours, "surpyval": with_surpyval, "lifelines": with_lifelines}
    for method in methods.values():
        method(*intervals(30, 1))
    rows = []
    for size, decimals, label in (
        (100_000, 2, "cents"),
        (100_000, 9, "distinct"),
        (1000, 2, "cents"),
    ):
        data, first = intervals(size, decimals), None
        for name, method in list(methods.items())[: 3 if size <= 1000 else 2]:
            seconds, steps = timed(method, *data)
            likelihood = mean_log_likelihood(steps, *data)
            first = first or (seconds, likelihood)
            rows.append(
                {"intervals": size, "ends": label, "method": name, "seconds": seconds}
                | {"times ibpa": seconds / first[0]}
                | {"log-likelihood less ibpa's": size * (likelihood - first[1])}
            )
    formats = {"seconds": ".4f", "times ibpa": ".1f", "log-likelihood less ibpa's": ".4f"}
    print_table(rows, title="Turnbull's estimate", formats=formats)
    print("Target: no slower than surpyval on 100,000 intervals, at no lower a likelihood.")


if __name__ == "__main__":
    main()
