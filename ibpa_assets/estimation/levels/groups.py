"""A few groups of contexts: by their number of bids, and by their shares of the segments.

Either is a mixture of multinomials, fitted by EM. A context with one auction then leans on how
common each group is, and a busy one speaks for itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from ibpa_assets.estimation.logs import AuctionLog

MOST_GROUPS = 4
_EM_STEPS = 12
_PRIOR_AUCTIONS = 2.0  # spread over a group's outcomes as in all groups together
_SPLIT_CONTEXTS = 1_000  # the busiest, which show the direction in which to split a group
_FEWEST_AUCTIONS = 150  # in a group
# Groups must differ by this total variation distance to be worth curves or a fit of their own.
_LEAST_DISTANCE = 0.1
_COUNT_STEP = 0.25  # numbers of bids whose logarithms are this close are one outcome


class Groups(NamedTuple):
    """`chances` [contexts, groups] are posterior. `shares` has shape [groups, outcomes]."""

    chances: np.ndarray
    shares: np.ndarray


def crowd_groups(log: AuctionLog, contexts: int, rng: np.random.Generator) -> np.ndarray:
    """Each context's group by the number of bids. Shape [contexts].

    It is drawn from the posterior. The likeliest group of a thin context would echo the luck of its
    few auctions, and so make each group's crowds look more alike than they are.
    """
    outcomes = np.round(np.log(np.maximum(log.bidders, 1)) / _COUNT_STEP).astype(int)
    chances = _fit_groups(
        log.context, np.unique(outcomes, return_inverse=True)[1], contexts
    ).chances
    drawn = (chances.cumsum(axis=1)[:, :-1] < rng.random((contexts, 1))).sum(axis=1)
    return np.asarray(drawn)


def segment_mixes(log: AuctionLog, contexts: int, segments: int) -> tuple[np.ndarray, np.ndarray]:
    """Each context's likeliest mix, and the mixes [mixes, segments]. All alike have -1."""
    groups = _fit_groups(log.context, log.segment, contexts, segments)
    if len(groups.shares) == 1:
        return np.full(contexts, -1), np.zeros((0, 0))
    return groups.chances.argmax(axis=1), groups.shares


def _fit_groups(
    context: np.ndarray, outcome: np.ndarray, contexts: int, outcomes: int | None = None
) -> Groups:
    """Split one group after another, while the Bayesian information criterion improves."""
    shape = contexts, outcomes or int(outcome.max()) + 1
    counts = csr_array((np.ones(len(context)), (context, outcome)), shape)
    best, likelihood = _refined(counts, np.ones((contexts, 1)))
    penalty = shape[1] * np.log(len(context)) / 2
    while len(best.shares) < MOST_GROUPS and shape[1] > 1:
        trial, better = _refined(counts, _split(counts, best))
        gaps = np.abs(trial.shares[:, None] - trial.shares).sum(axis=2) / 2
        is_distinct = gaps[np.triu_indices(len(gaps), 1)].min() >= _LEAST_DISTANCE
        is_large = (counts.sum(axis=1) @ trial.chances).min() >= _FEWEST_AUCTIONS
        if not (better - likelihood > penalty and is_distinct and is_large):
            break
        best, likelihood = trial, better
    return best


def _refined(counts: csr_array, chances: np.ndarray) -> tuple[Groups, float]:
    """EM from these chances, and the log-likelihood that it reaches."""
    overall, seen = counts.sum(axis=0) + 0.5, counts.sum(axis=1) > 0
    for _ in range(_EM_STEPS if chances.shape[1] > 1 else 1):
        totals = (counts.T @ chances).T + _PRIOR_AUCTIONS * overall / overall.sum()
        shares, sizes = totals / totals.sum(axis=1, keepdims=True), chances[seen].sum(axis=0) + 0.5
        logs = counts @ np.log(shares).T + np.log(sizes / sizes.sum())
        likelihoods = logsumexp(logs, axis=1, keepdims=True)
        chances = np.exp(logs - likelihoods)
    return Groups(chances, shares), float(likelihoods.sum())


def _split(counts: csr_array, groups: Groups) -> np.ndarray:
    """Chances with one more group: the least uniform one, cut across its first principal axis."""
    auctions = counts.sum(axis=1)
    busiest = np.argsort(-auctions, kind="stable")[:_SPLIT_CONTEXTS]
    table, sizes = counts[busiest].toarray(), auctions[busiest, None]
    widest, chosen, direction = -1.0, 0, np.zeros(counts.shape[1])
    for group, shares in enumerate(groups.shares):
        # Busy contexts count for more than thin ones, but not in proportion.
        pearson = (table - sizes * shares) / np.sqrt((sizes + 1) ** 1.5 * shares)
        _, spreads, axes = np.linalg.svd(pearson * groups.chances[busiest, group, None], False)
        if spreads[0] > widest:
            widest, chosen, direction = spreads[0], group, axes[0] / np.sqrt(shares)
    is_above = counts @ direction > auctions * (groups.shares[chosen] @ direction)
    chances = np.column_stack([groups.chances, groups.chances[:, chosen] * is_above])
    chances[:, chosen] *= ~is_above
    return chances
