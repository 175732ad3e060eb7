"""Properties that every revenue curve and every simulated mechanism must have."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE
from ibpa_assets.pricing import RevenueCurve

_ROUNDING = 1e-9  # relative
_WELFARE_NOISE = 3  # standard errors: more than the usual two, since every mechanism is tested


def is_concave(curve: RevenueCurve) -> bool:
    """Whether revenue + weight * utility starts at zero, never falls and is concave in q.

    Slopes are compared by cross-multiplying, rise[k+1] * run[k] <= rise[k] * run[k+1], since
    points can lie too close together to divide by their distance.
    """
    objective = curve.revenue + curve.settings.utility_weight * curve.utility
    rise, run = np.diff(objective), np.diff(curve.q)
    slack = _ROUNDING * objective.max()
    steepening = rise[1:] * run[:-1] - rise[:-1] * run[1:]
    return bool(objective[0] == 0 and (rise >= -slack).all() and (steepening <= slack).all())


def without_usable_figures(metrics: Sequence[Mapping[str, Any]]) -> list[str]:
    """The mechanisms with an amount that is not finite, or an impossible allocation rate."""
    return [
        row["mechanism"]
        for row in metrics
        if not math.isfinite(row["revenue"] + row["revenue_se"] + row["total_welfare"])
        or not 0 <= row["allocation_rate"] <= 1
    ]


def earning_above_welfare(metrics: Sequence[Mapping[str, Any]]) -> list[str]:
    """The mechanisms that charge more than the surplus they create, beyond simulation error.

    A flat price can exceed the value of one impression, so the bound holds only on average.
    """
    return [
        row["mechanism"]
        for row in metrics
        if row["revenue"]
        > row["total_welfare"] * (1 + _ROUNDING) + _WELFARE_NOISE * row["revenue_se"]
    ]


def shares_of_bound(revenues: Mapping[str, float], bound: float) -> list[dict[str, Any]]:
    """For each optimal mechanism, its revenue as a share of the ex-ante bound.

    Position auctions are left out: their bidders know each other's values, so it does not apply.
    """
    return [
        {"mechanism": name, "revenue": revenue, "bound": bound}
        | {"share": revenue / bound if bound > 0 else None}
        for name, revenue in revenues.items()
        if MECHANISM_TABLE[name].family != "position"
    ]
