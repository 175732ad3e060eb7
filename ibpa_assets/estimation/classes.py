"""Classes of advertisers that bid on the same segments and value them in the same proportions.

k-means proposes classes, a mixture model refines them, and held-out likelihood says how many.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from ibpa_assets.estimation.observations import Observations
from ibpa_assets.estimation.scales import Regression

OWN_FIT_BIDS = 2000
# A class read from the size of a few bids would hand the publisher knowledge that it cannot have.
_VALUE_BIDS = 20
_CLASS_BIDS = 40
# A gain in log-likelihood of g has a variance of about 2g, so 8 is two standard errors.
_CLEAR_GAIN = 8.0
_CLASS_GAIN, _OWN_GAIN = 0.002, 0.01  # for each held-out bid


@dataclass(frozen=True, eq=False)
class Patterns:
    """Sums by advertiser and segment: bids, and the weight, total and squares of log values."""

    bids: csr_array
    weight: csr_array
    total: csr_array
    squares: csr_array
    variance: float

    @classmethod
    def of(cls, seen: Observations, fit: Regression, used: np.ndarray | float = 1.0) -> Patterns:
        """With the regression's levels taken out."""
        advertiser, segment, pair = seen.pairs
        bids = np.bincount(pair, np.broadcast_to(used, pair.shape))
        enough = (seen.bids >= _VALUE_BIDS)[advertiser]
        pull, weight, excess = (enough * np.bincount(pair, row * used) for row in fit.scores)
        mean, spread = fit.effects[advertiser], fit.spreads[fit.class_of[advertiser]]
        total = weight * mean + pull * spread
        squares = weight * mean**2 + 2 * mean * pull * spread + (excess + weight) * spread**2
        sums = (bids, weight, total, squares)
        tables = (csr_array((x, (advertiser, segment)), seen.shape) for x in sums)
        return cls(*tables, variance=max(fit.variance, 0.01))  # type: ignore[misc]

    def rows(self, advertisers: np.ndarray) -> Patterns:
        a = advertisers
        return Patterns(self.bids[a], self.weight[a], self.total[a], self.squares[a], self.variance)


@dataclass(frozen=True, eq=False)
class _Mixture:
    """For each class: its share, where it bids, its log values by segment, and their variance."""

    shares: np.ndarray
    profiles: np.ndarray
    tastes: np.ndarray
    noise: np.ndarray

    def residuals(self, data: Patterns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By advertiser and class: its likeliest log scale, unexplained squares, and weight."""
        weight, tastes = data.weight.sum(axis=1)[:, None], self.tastes.T
        first = data.total.sum(axis=1)[:, None] - data.weight @ tastes
        second = data.squares.sum(axis=1)[:, None] - 2 * data.total @ tastes
        scale = first / (weight + self.noise / data.variance)
        return scale, second + data.weight @ tastes**2 - scale * first, weight

    def evidence(self, data: Patterns) -> np.ndarray:
        """The log of Pr(class and bids), by advertiser and class, with scales integrated out."""
        _, squares, weight = self.residuals(data)
        misfit = squares / self.noise + weight * np.log(self.noise)
        misfit += np.log1p(weight * data.variance / self.noise)
        return np.log(self.shares) + data.bids @ np.log(self.profiles.T) - misfit / 2

    def foresight(self, known: Patterns, whole: Patterns) -> np.ndarray:
        """Each advertiser's log-likelihood of the bids in `whole` beyond those in `known`."""
        return logsumexp(self.evidence(whole), axis=1) - logsumexp(self.evidence(known), axis=1)


@dataclass(frozen=True, eq=False)
class Classes:
    """Each advertiser's class, and those that have a fit of their own apart from it.

    `gains` maps each number of classes tried to its held-out log-likelihood, less that of one.
    """

    class_of: np.ndarray
    own_fits: np.ndarray
    gains: dict[int, float]
    chosen: int
    own_gain: float

    @property
    def prior_of(self) -> np.ndarray:
        """Classes first, then own fits."""
        labels = self.class_of.copy()
        labels[self.own_fits] = labels.max() + 1 + np.arange(len(self.own_fits))
        return labels


def choose_classes(
    seen: Observations, fit: Regression, held_out: np.ndarray, most: int, rng: np.random.Generator
) -> Classes:
    """As many classes as predict the held-out bids clearly better, up to two thirds of `most`."""
    whole, known = Patterns.of(seen, fit), Patterns.of(seen, fit, ~held_out)
    features, telling = _features(known, fit.spreads[0])
    limit = min(most - most // 3, len(telling), len(held_out) // (4 * _CLASS_BIDS))
    best = _refined(known, np.ones((seen.shape[0], 1)))
    base, gains, chosen = best.foresight(known, whole).sum(), {1: 0.0}, 1
    for size in range(2, limit + 1):
        if size > chosen + 2:
            break
        proposals = (_proposed(known, features, telling, size, rng) for _ in range(3))
        mixture = max(proposals, key=lambda m: logsumexp(m.evidence(known), axis=1).sum())
        gains[size] = float(mixture.foresight(known, whole).sum() - base)
        if gains[size] > gains[chosen] + max(_CLEAR_GAIN, _CLASS_GAIN * held_out.sum()):
            best, chosen = mixture, size
    final = _refined(whole, softmax(best.evidence(whole), axis=1))
    return Classes(_assigned(final, whole, rng), np.zeros(0, int), gains, chosen, 0.0)


def refit_classes(
    seen: Observations, fit: Regression, start: Classes, rng: np.random.Generator
) -> Classes:
    """The same number of classes and the same own fits, on other bids."""
    data = Patterns.of(seen, fit)
    mixture = _refined(data, np.eye(start.class_of.max() + 1)[start.class_of])
    own = start.own_fits[seen.bids[start.own_fits] >= _CLASS_BIDS]
    return replace(start, class_of=_assigned(mixture, data, rng), own_fits=own)


def _features(data: Patterns, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Points for the advertisers with most bids, scaled so that distance approximates evidence."""
    bids = data.bids.sum(axis=1)
    telling = np.argsort(-bids, kind="stable")[: min(np.count_nonzero(bids > 1), 1500)]
    top = data.rows(telling)
    roots = np.sqrt(top.bids.toarray() / bids[telling, None])
    weight, total = top.weight.toarray(), top.total.toarray()
    scale = total.sum(axis=1, keepdims=True) / (weight.sum(axis=1, keepdims=True) + 1e-9)
    tastes = (total - weight * scale) / (weight + 4) / spread
    return np.hstack([2 * roots, tastes * roots]), telling


def _proposed(
    data: Patterns, features: np.ndarray, telling: np.ndarray, size: int, rng: np.random.Generator
) -> _Mixture:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    means = KMeans(size, n_init=1, max_iter=30, random_state=rng.integers(2**31))
    # Threads gain nothing on so few points, and spin for seconds on a busy machine.
    with warnings.catch_warnings(), threadpool_limits(1, "openmp"):
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than classes
        labels = means.fit_predict(features, sample_weight=np.sqrt(data.bids.sum(axis=1)[telling]))
    membership = np.zeros((data.bids.shape[0], size))
    membership[telling, labels] = 1
    return _refined(data, membership)


def _refined(data: Patterns, membership: np.ndarray) -> _Mixture:
    """EM from some memberships. Classes that keep too few bids are dropped."""
    bids, mixture = data.bids.sum(axis=1), None
    for _ in range(25):
        held = bids @ membership
        kept = held >= min(_CLASS_BIDS, held.max())
        membership = membership[:, kept] * (bids > 0)[:, None]
        mixture = _fitted(data, membership, mixture if kept.all() else None)
        before, membership = membership, softmax(mixture.evidence(data), axis=1)
        if bids @ np.abs(membership - before).sum(axis=1) < 1e-4 * bids.sum():
            break
    return _fitted(data, membership * (bids > 0)[:, None], mixture)


def _fitted(data: Patterns, membership: np.ndarray, start: _Mixture | None) -> _Mixture:
    counts, weight = (data.bids.T @ membership).T, (data.weight.T @ membership).T
    profiles = counts + 2 * (counts.sum(axis=0) + 1) / (counts.sum() + counts.shape[1])
    profiles /= profiles.sum(axis=1, keepdims=True)
    shares = (membership.sum(axis=0) + 0.5) / (membership.sum() + 0.5 * len(counts))
    mixture = start or _Mixture(shares, profiles, np.zeros(counts.shape), np.full(len(counts), 0.1))
    for _ in range(1 if start else 3):
        scale, squares, own = mixture.residuals(data)
        tastes = (data.total.T @ membership - data.weight.T @ (membership * scale)).T
        unexplained, total = (membership * squares).sum(axis=0), (membership * own).sum(axis=0)
        pooled = (unexplained.sum() + 0.1) / (total.sum() + 1)
        noise = np.maximum((unexplained + 20 * pooled) / (total + 20), 4e-4)
        mixture = _Mixture(shares, profiles, tastes / (weight + 15), noise)
    return mixture


def with_own_fits(
    classes: Classes, seen: Observations, fit: Regression, held_out: np.ndarray, most: int
) -> Classes:
    """Add the large advertisers whom their own bids predict clearly better than `fit` does.

    Classes and own fits together number at most `most`.
    """
    if (most := most - len(fit.spreads)) <= 0 or seen.bids.max() < OWN_FIT_BIDS:
        return classes
    whole, known = Patterns.of(seen, fit), Patterns.of(seen, fit, ~held_out)
    mixture = _fitted(known, np.eye(len(fit.spreads))[fit.class_of], None)
    bids, gains = whole.bids.sum(axis=1), {}
    for a in np.argsort(-bids, kind="stable")[: min(np.sum(bids >= OWN_FIT_BIDS), 4 * most)]:
        before, after = known.rows(np.array([a])), whole.rows(np.array([a]))
        alone = _fitted(before, np.ones((1, 1)), None)
        gain = (alone.foresight(before, after) - mixture.foresight(before, after)).item()
        if gain > max(_CLEAR_GAIN, _OWN_GAIN * (bids[a] - before.bids.sum())):
            gains[a] = gain
    chosen = sorted(gains, key=gains.__getitem__, reverse=True)[:most]
    return replace(classes, own_fits=np.array(chosen, int), own_gain=sum(gains[a] for a in chosen))


def _assigned(mixture: _Mixture, data: Patterns, rng: np.random.Generator) -> np.ndarray:
    """Doubtful advertisers draw their class: taking the likeliest would exaggerate differences."""
    chances = softmax(mixture.evidence(data), axis=1)
    drawn = (np.cumsum(chances, axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)
    return np.where(chances.max(axis=1) > 0.9, chances.argmax(axis=1), drawn)
