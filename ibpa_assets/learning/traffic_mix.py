"""What a day's mix of contexts does to a plan's revenue, apart from any change in values."""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.plan import follows_level

_ROUNDS = 20
_PRIOR_REQUESTS = 30  # for which a context is taken to yield what the others do


def mix_factors(
    plan: Plan, days: np.ndarray, places: np.ndarray, value_levels: np.ndarray, revenues: np.ndarray
) -> np.ndarray:
    """For each day, what its requests should earn over as many in the mix that was forecast.

    The model is revenue = day * level * yield of the context, fitted by proportional scaling. The
    yield allows for a context's competition and mechanism. A change that all contexts share goes to
    the day, and so stays in the gap to the forecast.

    Args:
        days: Each request's day, numbered from 0. Shape [requests], as are the others.
        places: Its context among the plan's.
        value_levels: Its own, or 0.
    """
    requests = np.bincount(days)
    if (routing := plan.contexts) is None:
        levels = np.where((value_levels > 0) & follows_level(plan), value_levels, 1.0)
        return np.bincount(days, levels) / requests
    size, levels = len(routing.levels), routing.routes(places, value_levels)[1]
    places, yields = places % size, np.ones(size)
    earned = np.bincount(places, revenues, size)
    for _ in range(_ROUNDS if revenues.any() else 0):
        by_day = np.bincount(days, revenues) / np.bincount(days, levels * yields[places])
        prior = _PRIOR_REQUESTS * routing.levels * by_day[days].mean()
        yields = (earned + prior) / (np.bincount(places, levels * by_day[days], size) + prior)
    expected = np.bincount(days, levels * yields[places]) / requests
    shares = routing.shares
    if shares is None:  # then the first day stands for the mix that was forecast
        shares = np.bincount(places[days == 0], minlength=size) / requests[0]
    return expected / (shares @ (routing.levels * yields))
