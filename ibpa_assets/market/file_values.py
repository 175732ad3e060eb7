"""How a market file spells a distribution of values."""

from __future__ import annotations

import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from ibpa_assets.errors import did_you_mean
from ibpa_assets.market.distribution import Distribution
from ibpa_assets.market.file_entry import LARGEST_NUMBER, Entry

MOST_POINTS = 100_000
EXAMPLE = 'values = { distribution = "uniform", loc = 0, scale = 1 }'
# Textbook names whose nearest spelling in scipy.stats is some other distribution, or none.
_SCIPY_NAMES = {
    "binomial": "binom",
    "exponential": "expon",
    "gaussian": "norm",
    "geometric": "geom",
    "lognormal": "lognorm",
    "normal": "norm",
    "triangular": "triang",
    "weibull": "weibull_min",
}


def read_values(entry: Entry) -> Distribution:
    """A number, a table of points and weights, or a scipy.stats name with its arguments."""
    if isinstance(entry.value, int | float):
        return Distribution.points([entry.number()])
    entry.table(EXAMPLE)
    if "distribution" in entry:
        return _named(entry)
    entry.table(EXAMPLE, ("points", "weights", "distribution", "loc", "scale"))
    if "points" not in entry:
        raise entry.error(
            f"{entry.label} gives neither a distribution nor points", f"Write it as in: {EXAMPLE}"
        )
    return _points(entry)


def _points(entry: Entry) -> Distribution:
    entry.table(EXAMPLE, ("points", "weights"))
    points = [point.number() for point in entry["points"].items("points = [1, 2]", MOST_POINTS)]
    weights = _weights(entry["weights"], len(points)) if "weights" in entry else None
    distinct, place = np.unique(points, return_inverse=True)
    return Distribution.points(distinct, np.bincount(place, weights))


def _weights(entry: Entry, points: int) -> list[float]:
    weights = [weight.number() for weight in entry.items("weights = [0.5, 0.5]", MOST_POINTS)]
    if len(weights) != points:
        raise entry.error(
            f"there are {len(weights)} weights for {points} points", "Give one for each point."
        )
    frequencies = any(weights) and all(weight.is_integer() for weight in weights)
    if not frequencies:
        entry.check_sum(weights)
    return weights


def _named(entry: Entry) -> Distribution:
    name = entry["distribution"].name()
    if name == "uniform":
        return _uniform(entry)
    family = _family(entry["distribution"])
    shapes = (family.shapes or "").replace(",", " ").split()
    accepted = [*shapes, "loc"] if hasattr(family, "pmf") else [*shapes, "loc", "scale"]
    arguments = _arguments(entry, accepted)
    for shape in shapes:
        if shape not in arguments:
            raise entry.error(
                f"the {name} distribution needs the argument {shape}",
                f"It takes {', '.join(accepted)}: see scipy.stats.{name}.",
            )
    try:
        return _tabulate(name, tuple(sorted(arguments.items())))
    except _Unusable as problem:
        raise entry.error(*problem.args) from None


def _arguments(entry: Entry, accepted: list[str]) -> dict[str, float]:
    given = {key: item for key, item in entry.table(EXAMPLE).items() if key != "distribution"}
    for key, item in given.items():
        if key not in accepted:
            raise item.error(
                f"the {entry.value['distribution']} distribution has no argument {key[:80]!r}",
                f"It takes {', '.join(accepted)}: see scipy.stats.{entry.value['distribution']}.",
            )
    if "scale" in given:
        given["scale"].positive("For a value that never varies, write just the number.")
    return {key: item.number(-LARGEST_NUMBER) for key, item in given.items()}


def _uniform(entry: Entry) -> Distribution:
    """The commonest case, without the seconds that importing scipy.stats takes."""
    arguments = _arguments(entry, ["loc", "scale"])
    low, width = arguments.get("loc", 0.0), arguments.get("scale", 1.0)
    if low >= 0:
        return Distribution.uniform(low, low + width)
    high = max(low + width, 0.0)
    return Distribution.uniform(0.0, high).thinned(high / width)


def _family(entry: Entry) -> Any:
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    families = {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}
    if entry.value not in families:
        spelling = entry.value.strip().lower().replace("-", "")
        raise entry.error(
            f"scipy.stats has no distribution {entry.value!r}",
            did_you_mean(_SCIPY_NAMES.get(spelling, spelling), families),
        )
    return families[entry.value]


class _Unusable(Exception):
    """A cause and a remedy, from code that does not know the line."""


@lru_cache(maxsize=1024)
def _tabulate(name: str, arguments: tuple[tuple[str, float], ...]) -> Distribution:
    from scipy import stats

    call = f"{name}({', '.join(f'{key}={value:g}' for key, value in arguments)})"
    lighter = "Choose a lighter tail or a bounded distribution, such as truncpareto."
    invalid = _Unusable(f"{call} is not a valid distribution", f"See scipy.stats.{name}.")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            frozen = getattr(stats, name)(**dict(arguments))
            if np.isnan(frozen.support()).any():
                raise invalid
            mean = float(frozen.mean())
            if not math.isfinite(mean):
                raise _Unusable(f"{call} has no finite mean, so revenue is unbounded", lighter)
            table = Distribution.from_scipy(frozen)
        except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError):
            raise invalid from None
    # The table stops at the top billionth, and what lies beyond must not matter.
    if table.mean < 0.99 * mean:
        raise _Unusable(f"{call} has over 1% of its mean in its top billionth of values", lighter)
    return table
