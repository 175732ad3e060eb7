"""Each context's value level after launch, from advertisers that have little at stake in it.

A level prices everyone in its context, and one advertiser can be most of a thin context's bids. So
a context's most active advertiser has no vote on it, nor has any with over a fifth of its bids. It
takes five others to move a level, or to admit a new context. None of those has more than a fifth of
the votes, and outlying ones are pulled in. Who votes depends on no amount.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.learning.common_factor import measure_factor
from ibpa_assets.learning.readings import Readings, readings_in
from ibpa_assets.learning.requests import Requests
from ibpa_assets.learning.units import as_values, todays_markup
from ibpa_assets.learning.votes import (
    FEWEST_VOTERS,
    centre,
    centres_by_group,
    votes_by_group,
    votes_of,
)
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN, Contexts

_ROUNDS = 6
_FULL_CELL = 5  # bids in one context, past which they say no more of their advertiser's own level
_CLEAR_MOVE = 3.0  # standard errors
_LEAST_NEW_SPREAD = 0.5  # of a new context's log level, before any bid in it


class _Cells(NamedTuple):
    """An advertiser's bids in one context, in order of context. Shapes [cells]."""

    contexts: np.ndarray
    advertisers: np.ndarray
    bids: np.ndarray


def with_context_levels(launch: Market, requests: Requests, seed: int) -> Market:
    """The launch market with the levels and errors that the requests show, and any new contexts.

    Levels are relative: what all contexts have moved by is left to the advertisers' scales. A new
    context starts with no traffic. A market without contexts stays as it is.
    """
    if launch.contexts is None:
        return launch
    readings, known = readings_in(launch, as_values(requests, launch)), len(launch.contexts)
    contexts = _with_new_contexts(launch.contexts, requests, readings)
    size = len(contexts) + 1
    places = requests.places_among(contexts.names) % size
    # From here on a reading is against its context's level at launch.
    moved = readings._replace(
        logs=readings.logs - np.log(contexts.levels)[places[readings.requests]]
    )
    voters = moved.where(_may_vote(moved, places))
    is_unseen = places[voters.requests] == size - 1
    factor = measure_factor(voters.where(~is_unseen), places, launch.common_factor, seed)
    contexts = _with_unseen_spread(contexts, voters.where(is_unseen), places, factor, seed)
    measured, moves, variances, by_request = _measure(voters, places)
    # The unseen contexts are measured as one, in which they differ from request to request.
    variances += by_request * (factor**2 + (measured == size - 1) * contexts.errors[UNSEEN] ** 2)
    shaded = (np.bincount(places, requests.is_shaded) / np.maximum(np.bincount(places), 1))[
        measured
    ]
    if shaded.any():  # a markup is known only roughly
        variances += (shaded * todays_markup(launch) / 2) ** 2

    is_old = measured < known
    anchors = is_old & (shaded < 1 / 2) if (is_old & (shaded < 1 / 2)).any() else is_old
    if anchors.any():
        shared = centre(moves[anchors], votes_of(np.bincount(places)[measured[anchors]]))
    else:
        shared = _typical(moved.where(places[moved.requests] < known))
    logs, errors = _updated(contexts, known, measured, moves - shared, variances)
    # Requests that bring a level fix the unit of the scales, and all contexts are measured in it.
    own_levels = requests.own_levels[readings.requests]
    levelled = readings.where(own_levels > 0)
    if len(np.unique(levelled.advertisers)) >= FEWEST_VOTERS:
        against_own = levelled.logs - np.log(own_levels[own_levels > 0])
        logs += shared - _typical(levelled._replace(logs=against_own))
    updated = replace(contexts, levels=contexts.levels * np.exp(logs), errors=errors)
    return replace(launch, contexts=updated)


def voting_bids(market: Market, requests: Requests) -> np.ndarray:
    """Whether each bid has a vote on its context's level, or its request brought a level."""
    assert market.contexts is not None
    readings, size = readings_in(market, requests), len(requests.advertiser_names)
    places = requests.places_among(market.contexts.names) % (len(market.contexts) + 1)
    voters = readings.where(_may_vote(readings, places))
    pairs = requests.request_of * size + requests.advertisers
    has_vote = np.isin(pairs, voters.requests * size + voters.advertisers)
    return has_vote | (requests.own_levels > 0)[requests.request_of]


def _with_new_contexts(contexts: Contexts, requests: Requests, readings: Readings) -> Contexts:
    """Each unseen one that has enough voters is appended, as a copy of the entry for all unseen."""
    if requests.contexts is None:
        return contexts
    is_new = (requests.places_among(contexts.names) == UNSEEN) & (requests.contexts >= 0)
    in_new = readings.where(is_new[readings.requests])
    admitted = np.unique(requests.contexts[in_new.requests[_may_vote(in_new, requests.contexts)]])
    names = sorted(requests.context_names[place] for place in admitted)
    copied = np.append(np.arange(len(contexts)), np.full(len(names) + 1, UNSEEN))
    return replace(
        contexts,
        names=(*contexts.names, *names),
        shares=np.insert(contexts.shares, UNSEEN, np.zeros(len(names))),
        **{
            key: getattr(contexts, key)[copied]
            for key in ("levels", "errors", "crowd_of", "mix_of")
        },
    )


def _with_unseen_spread(
    contexts: Contexts, unseen: Readings, places: np.ndarray, factor: float, seed: int
) -> Contexts:
    """The error of unseen contexts is what their requests differ by, beyond the common factor."""
    believed = math.hypot(factor, contexts.errors[UNSEEN])
    if (spread := measure_factor(unseen, places, believed, seed)) == believed:
        return contexts
    error = math.sqrt(max(spread**2 - factor**2, 0))
    return replace(contexts, errors=np.append(contexts.errors[:UNSEEN], error))


def _cells(readings: Readings, places: np.ndarray) -> tuple[_Cells, np.ndarray]:
    """Also each reading's cell. The contexts that have readings are numbered from 0."""
    keys = places[readings.requests].astype(np.int64) * 2**32 + readings.advertisers
    keys, cell_of, bids = np.unique(keys, return_inverse=True, return_counts=True)
    contexts, advertisers = np.divmod(keys, 2**32)
    return _Cells(np.unique(contexts, return_inverse=True)[1], advertisers, bids), cell_of


def _may_vote(readings: Readings, places: np.ndarray) -> np.ndarray:
    """Whether each reading counts toward its context's level."""
    (contexts, _, bids), cell_of = _cells(readings, places)
    votes = FEWEST_VOTERS * bids <= np.bincount(contexts, bids)[contexts]
    by_activity = np.lexsort((-bids, contexts))
    votes[by_activity[np.unique(contexts, return_index=True)[1]]] = False
    votes &= np.bincount(contexts, votes)[contexts] >= FEWEST_VOTERS
    return votes[cell_of]


def _measure(voters: Readings, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """The contexts that have voters, their log levels, and two parts of those levels' variance.

    The model is reading = context + advertiser. Advertisers choose their contexts, so each one's
    own level is first taken out, as its bids in the *other* contexts show it. The first part of the
    variance comes from how voters disagree. The second is per unit of the common factor's variance.
    """
    measured = np.unique(places[voters.requests])
    if not len(measured):
        return measured, *np.zeros((3, 0))
    (contexts, advertisers, bids), cell_of = _cells(voters, places)
    logs, votes = np.bincount(cell_of, voters.logs) / bids, votes_by_group(bids, contexts)
    weights, own = np.minimum(bids, _FULL_CELL), np.zeros(len(logs))
    for _ in range(_ROUNDS):
        levels, spreads = centres_by_group(logs - own, votes, contexts)
        excess = weights * (logs - levels[contexts])
        elsewhere = np.bincount(advertisers, weights)[advertisers] - weights
        own = (np.bincount(advertisers, excess)[advertisers] - excess) / (elsewhere + 1)
    # A few voters can agree by chance, so the spread in all contexts counts for five more.
    sizes = 1 / np.bincount(contexts, votes**2)
    pooled = np.mean(spreads**2)
    variances = (
        (sizes * spreads**2 + FEWEST_VOTERS * pooled) / (sizes + FEWEST_VOTERS) / (sizes - 1)
    )
    request_weights = np.bincount(voters.requests, (votes / bids)[cell_of], len(places))
    return measured, levels, variances, np.bincount(places, request_weights**2)[measured]


def _typical(readings: Readings) -> float:
    """The centre of the advertisers' mean readings, and 0 if there are none."""
    if not len(readings.logs):
        return 0.0
    bids = np.bincount(readings.advertisers)
    means = np.bincount(readings.advertisers, readings.logs) / np.maximum(bids, 1)
    return centre(means, votes_of(bids))


def _updated(
    contexts: Contexts, known: int, measured: np.ndarray, moves: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each context's change in log level, and its new error.

    A move m with variance v counts for t / (t + v). The prior variance t is the squared error at
    launch, plus the drift that the measured contexts show since. It is at least m^2 - 9 v, so that
    one context's clear move is believed. The first `known` contexts were there at launch.
    """
    priors, is_old = contexts.errors**2, measured < known
    if is_old.any():
        priors[:known] += max(np.mean((moves**2 - variances - priors[measured])[is_old]), 0)
    priors[known:] = np.maximum(priors[known:], _LEAST_NEW_SPREAD**2)
    believed = np.maximum(priors[measured], moves**2 - _CLEAR_MOVE**2 * variances)
    weights = believed / np.maximum(believed + variances, 1e-12)
    logs = np.zeros(len(priors))
    logs[measured], priors[measured] = weights * moves, weights * variances
    return logs, np.append(np.sqrt(priors[:UNSEEN]), contexts.errors[UNSEEN])
