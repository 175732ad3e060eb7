"""The top of a value distribution: least seen in logs, and most of a reserve's revenue."""

from __future__ import annotations

import numpy as np

from ibpa_assets.market import Distribution

# A Pareto tail with an index near 1 would reward ever higher prices.
_LEAST_INDEX, _MOST_INDEX = 2.5, 200.0
_REACH = 4.0  # the tail stops at this many times its start
_SURVIVAL = np.geomspace(1, 1e-3, 16)  # where the tail is tabulated
_ANCHOR_MASS = 6  # the index is read from the point that has this many times the tail's mass above
_FEWEST_DOUBTED, _ONE_IN = 10, 20


def believed_up_to(known: np.ndarray, counts: np.ndarray | None, outlier_share: float) -> float:
    """The highest value whose size is believed, given the lower ends of the bounded values.

    However small the share, the top ten are left out (or a twentieth, if that is fewer).
    """
    total = len(known) if counts is None else counts.sum()
    doubted = (
        int(max(outlier_share * total, min(_FEWEST_DOUBTED, total / _ONE_IN)))
        if outlier_share
        else 0
    )
    if counts is None:
        return float(np.partition(known, total - 1 - doubted)[total - 1 - doubted])
    order = np.argsort(-known)
    return float(known[order[np.searchsorted(np.cumsum(counts[order]), doubted, side="right")]])


def pareto_tail(upper: np.ndarray, mass: np.ndarray, beyond: float) -> Distribution:
    """Values above the last of some pieces, falling off as fast as those just below it do.

    `upper` and `mass` describe the pieces, and `beyond` is the mass above them. With S the share
    above a value, the tail has S(v) = beyond * (start / v) ** index, where

        index = log(S(anchor) / S(start)) / log(start / anchor).
    """
    start, survival = upper[-1], beyond + mass.sum() - np.cumsum(mass)
    wide = np.flatnonzero(survival >= min(_ANCHOR_MASS * beyond, beyond + mass.sum() / 2))
    anchor = wide[-1] if len(wide) else 0
    index = _LEAST_INDEX
    if 0 < upper[anchor] < start and beyond > 0:
        index = np.log(survival[anchor] / beyond) / np.log(start / upper[anchor])
    knots = start * _SURVIVAL ** (-1 / np.clip(index, _LEAST_INDEX, _MOST_INDEX))
    return Distribution(knots[:-1], knots[1:], -np.diff(_SURVIVAL)).capped(_REACH * start)


def with_tail(
    lower: np.ndarray, upper: np.ndarray, mass: np.ndarray, beyond: float, tail: Distribution
) -> Distribution:
    """The pieces, followed by `tail` with the mass `beyond`."""
    return Distribution(
        np.append(lower, tail.lower),
        np.append(upper, tail.upper),
        np.append(mass, beyond * tail.mass),
    )


def capped_at(values: Distribution, quantile: float) -> Distribution:
    return values if quantile >= 1 else values.capped(float(values.quantile(quantile)))
