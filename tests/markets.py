"""Markets with known answers, and seeded random ones. Benchmarks use them too."""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats

from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments
from ibpa_assets.pricing import CurveSettings, fit_curves

U = Distribution.uniform
NOTHING = Distribution.points([0.0])
QUICK = CurveSettings(levels=24, draws=512, scoring_draws=4096, refinements=1)


def equal_segments(size):
    return Segments(tuple("ABCDEFGH"[:size]), np.ones(size))


def roster(*marginals, bidders=1, slot_effects=(1.0,), correlation=0.0):
    """Identical advertisers, on equally likely segments."""
    prior = Prior(marginals, correlation)
    advertisers = [Advertiser(f"a{i}", prior) for i in range(bidders)]
    return Market(equal_segments(len(marginals)), np.array(slot_effects), advertisers)


def two_specialists(bidders=None):
    """Each values only its own segment."""
    priors = Prior((U(), NOTHING), name="a"), Prior((NOTHING, U()), name="b")
    advertisers = [Advertiser(prior.name, prior) for prior in priors]
    return Market(equal_segments(2), np.ones(1), advertisers, bidders)


@cache
def fitted(name):
    """A named market and all its curves, at the default settings."""
    market = {
        "paper": lambda: roster(U(), U(), bidders=2),
        "unequal": lambda: roster(U(), U(0, 0.4), bidders=4),
    }[name]()
    return market, fit_curves(market)


def random_market(seed, *, population=True, discrete=False, most_segments=8, most_bidders=20):
    """Specialists and generalists with unequal segments, click effects, scales and qualities.

    A discrete market is small enough for the exact linear programme.
    """
    rng = np.random.default_rng([seed, population, discrete])
    size = int(rng.integers(2, (3 if discrete else most_segments) + 1))
    names = tuple(f"s{t}" for t in range(size))
    segments = Segments(
        names, rng.dirichlet(np.full(size, 2.0)) + 0.02, rng.uniform(0.6, 1.4, size)
    )
    levels, advertisers = rng.lognormal(0, 0.4, size), []
    for kind in range(rng.integers(1, 3 if discrete else 5)):
        wanted = rng.random(size) < rng.choice([0.35, 0.6, 1.0])
        wanted[rng.integers(size)] = True
        marginals = [
            _marginal(rng, discrete).scaled(level) if wants else NOTHING
            for level, wants in zip(levels * rng.lognormal(0, 0.3, size), wanted, strict=True)
        ]
        correlation = 0.0 if discrete else rng.choice([0.0, 0.0, 0.3, 0.6, 0.9])
        prior = Prior(marginals, correlation, f"kind{kind}")
        for copy in range(1 if discrete else rng.integers(1, 4)):
            traits = rng.lognormal(0, 0.3), rng.uniform(0.5, 1.5), rng.uniform(0.5, 2)
            advertisers.append(Advertiser(f"{prior.name}-{copy}", prior, *traits))
    slots = int(rng.integers(1, (3 if discrete else 8) + 1))
    effects = np.cumprod(np.append(1, rng.uniform(0.5, 0.95, slots - 1)))
    if not population:
        return Market(segments, effects, advertisers)
    counts = rng.integers(2, (6 if discrete else most_bidders) + 1, 1 if discrete else 2)
    bidders = Counts.of(dict.fromkeys(counts.tolist(), 1.0))
    spread = None if discrete or rng.random() < 0.6 else U(0.6, 1.4)
    return Market(segments, effects, advertisers, bidders, quality_spread=spread)


def _marginal(rng, discrete):
    family = 3 if discrete else rng.integers(4)
    if family == 0:
        return U(rng.uniform(0, 0.8), 1.5)
    if family == 1:
        return Distribution.from_scipy(stats.lognorm(rng.uniform(0.3, 0.9)))
    if family == 2:
        return Distribution.from_scipy(stats.gamma(rng.uniform(1, 4), scale=0.4))
    size = rng.integers(2, 4)
    return Distribution.points(rng.uniform(0.2, 2, size), rng.dirichlet(np.full(size, 3.0)))


def support(prior):
    """Every value vector of a discrete prior, and its probability."""
    cells = list(product(*(zip(m.lower, m.mass, strict=True) for m in prior.marginals)))
    return np.array(cells)[:, :, 0], np.array(cells)[:, :, 1].prod(axis=1)
