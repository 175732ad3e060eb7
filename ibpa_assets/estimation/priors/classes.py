"""Classes of advertisers that bid on the same segments and value them in the same proportions.

k-means proposes classes, a mixture model refines them, and held-out likelihood says how many.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.priors.mixture import (
    FEWEST_CLASS_BIDS,
    BidSums,
    Mixture,
    fit_mixture,
    maximised,
)
from ibpa_assets.estimation.priors.observations import HELD_OUT_SHARE, Observations
from ibpa_assets.estimation.priors.scales import Regression

OWN_FIT_BIDS = 2000
_OWN_FIT_CANDIDATES = 4  # of the largest advertisers are tried for each place
# A gain in log-likelihood of g has a variance of about 2g, so 8 is two standard errors.
_CLEAR_GAIN = 8.0
# A class or an own fit must also be worth its curves: it must gain this much per held-out bid.
_CLASS_GAIN, _OWN_GAIN = 0.002, 0.01
_PATIENCE = 2  # the search ends after this many larger numbers of classes gain nothing
_PROPOSALS = 3  # k-means starts for each number of classes
_MOST_CLUSTERED = 1500  # advertisers given to k-means
_FEATURE_PRIOR_BIDS = 4  # shrinks a segment effect that rests on few bids, before k-means
_SURE = 0.9  # the chance of a class above which an advertiser is simply given it


@dataclass(frozen=True, eq=False)
class Classes:
    """Each advertiser's class, and those that have a fit of their own apart from it.

    Attributes:
        class_of: Shape [advertisers].
        own_fits: The advertisers that have a prior to themselves.
        gains: For each number of classes tried, its held-out log-likelihood less that of one.
        chosen: The number of classes that won.
        own_gain: What the own fits add to the held-out log-likelihood.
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
    observations: Observations,
    fit: Regression,
    held_out: np.ndarray,
    most: int,
    rng: np.random.Generator,
) -> Classes:
    """As many classes as predict the held-out bids clearly better, up to two thirds of `most`."""
    whole, training = BidSums.of(observations, fit), BidSums.of(observations, fit, ~held_out)
    features, clustered = _features(training, fit.spreads[0])
    affordable = int(len(held_out) * HELD_OUT_SHARE) // FEWEST_CLASS_BIDS
    limit = min(most - most // 3, len(clustered), affordable)
    needed_gain = max(_CLEAR_GAIN, _CLASS_GAIN * held_out.sum())
    best = fit_mixture(training, np.ones((observations.advertisers, 1)))
    one_class = best.held_out_log_likelihood(training, whole).sum()
    gains, chosen = {1: 0.0}, 1
    for size in range(2, limit + 1):
        if size > chosen + _PATIENCE:
            break
        proposals = (_proposed(training, features, clustered, size, rng) for _ in range(_PROPOSALS))
        mixture = max(proposals, key=lambda proposal: proposal.log_likelihood(training).sum())
        gains[size] = float(mixture.held_out_log_likelihood(training, whole).sum() - one_class)
        if gains[size] > gains[chosen] + needed_gain:
            best, chosen = mixture, size
    final = fit_mixture(whole, best.membership(whole))
    return Classes(_assigned(final, whole, rng), np.zeros(0, int), gains, chosen, own_gain=0.0)


def refit_classes(
    observations: Observations, fit: Regression, start: Classes, rng: np.random.Generator
) -> Classes:
    """The same number of classes and the same own fits, on other bids."""
    sums = BidSums.of(observations, fit)
    mixture = fit_mixture(sums, np.eye(start.class_of.max() + 1)[start.class_of])
    own_fits = start.own_fits[observations.bids[start.own_fits] >= FEWEST_CLASS_BIDS]
    return replace(start, class_of=_assigned(mixture, sums, rng), own_fits=own_fits)


def with_own_fits(
    classes: Classes, observations: Observations, fit: Regression, held_out: np.ndarray, most: int
) -> Classes:
    """Add the large advertisers whom their own bids predict clearly better than `fit` does.

    Classes and own fits together number at most `most`.
    """
    places = most - len(fit.spreads)
    if places <= 0 or observations.bids.max() < OWN_FIT_BIDS:
        return classes
    whole, training = BidSums.of(observations, fit), BidSums.of(observations, fit, ~held_out)
    shared = maximised(training, np.eye(len(fit.spreads))[fit.class_of])
    bids, gains = whole.bids.sum(axis=1), {}
    candidates = min(np.sum(bids >= OWN_FIT_BIDS), _OWN_FIT_CANDIDATES * places)
    for a in np.argsort(-bids, kind="stable")[:candidates]:
        its_training, its_whole = training.rows(np.array([a])), whole.rows(np.array([a]))
        alone = maximised(its_training, np.ones((1, 1)))
        gain = alone.held_out_log_likelihood(its_training, its_whole).item()
        gain -= shared.held_out_log_likelihood(its_training, its_whole).item()
        if gain > max(_CLEAR_GAIN, _OWN_GAIN * (bids[a] - its_training.bids.sum())):
            gains[a] = gain
    chosen = sorted(gains, key=gains.__getitem__, reverse=True)[:places]
    return replace(classes, own_fits=np.array(chosen, int), own_gain=sum(gains[a] for a in chosen))


def _features(sums: BidSums, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Points for k-means, and the advertisers that they stand for: those with most bids.

    A point holds twice the root of each segment's share of the advertiser's bids, and that root
    times its segment effect in spreads. Squared distance then approximates log-likelihood per bid.
    """
    bids = sums.bids.sum(axis=1)
    count = min(np.count_nonzero(bids > 1), _MOST_CLUSTERED)
    clustered = np.argsort(-bids, kind="stable")[:count]
    largest = sums.rows(clustered)
    root_shares = np.sqrt(largest.bids.toarray() / bids[clustered, None])
    weight, total = largest.weight.toarray(), largest.total.toarray()
    log_scale = total.sum(axis=1, keepdims=True) / (weight.sum(axis=1, keepdims=True) + 1e-9)
    segment_effects = (total - weight * log_scale) / (weight + _FEATURE_PRIOR_BIDS) / spread
    return np.hstack([2 * root_shares, segment_effects * root_shares]), clustered


def _proposed(
    sums: BidSums, features: np.ndarray, clustered: np.ndarray, size: int, rng: np.random.Generator
) -> Mixture:
    """A mixture of `size` classes, from one random start of k-means."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    means = KMeans(size, n_init=1, max_iter=30, random_state=rng.integers(2**31))
    weights = np.sqrt(sums.bids.sum(axis=1)[clustered])
    # Threads gain nothing on so few points, and spin for seconds on a busy machine.
    with warnings.catch_warnings(), threadpool_limits(1, "openmp"):
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than classes
        labels = means.fit_predict(features, sample_weight=weights)
    membership = np.zeros((sums.bids.shape[0], size))
    membership[clustered, labels] = 1
    return fit_mixture(sums, membership)


def _assigned(mixture: Mixture, sums: BidSums, rng: np.random.Generator) -> np.ndarray:
    """Doubtful advertisers draw their class: taking the likeliest would exaggerate differences."""
    chances = mixture.membership(sums)
    drawn = (np.cumsum(chances, axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)
    return np.where(chances.max(axis=1) > _SURE, chances.argmax(axis=1), drawn)
