"""Markets with known primitives: the demo's, and random ones for tests and benchmarks."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, ndtri

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments
from ibpa_assets.synthetic.auctions import draw_batches
from ibpa_assets.synthetic.bidders import logged_turnout
from ibpa_assets.synthetic.traffic import Traffic

# The paper's summary table. Its "other" slot counts are spread over 2, 4, 6 and 12.
_SLOT_MIX = {1: 0.14, 2: 0.02, 3: 0.11, 4: 0.03, 6: 0.02, 8: 0.42, 12: 0.02, 20: 0.24}
_MEAN_BID, _MEAN_QUALITY, _BIDS_PER_AUCTION = 5.31, 0.0096, 44.4 / 9.6

# Each attribute's values, with their shares of traffic and what they do to an advertiser's value.
_ATTRIBUTES = {
    "behavior": {"new": (0.56, 0.85), "browsing": (0.30, 1.0), "loyal": (0.14, 1.35)},
    "age": {"under_45": (0.62, 1.0), "over_45": (0.38, 1.1)},
    "gender": {"female": (0.66, 1.0), "male": (0.34, 0.95)},
    "income": {"standard": (0.74, 0.95), "high": (0.26, 1.25)},
    "device": {"mobile": (0.68, 0.95), "desktop": (0.24, 1.15), "tablet": (0.08, 1.0)},
}

# Each kind of advertiser: its share of the population, the spread of its log values, and what
# attribute values do to its values. It does not bid where that comes to zero.
_KINDS: dict[str, tuple[float, float, dict[str, float]]] = {
    "generalist": (0.40, 0.55, {}),
    "acquirer": (0.20, 0.50, {"new": 1.6, "browsing": 0.0, "loyal": 0.0}),
    "retargeter": (0.18, 0.60, {"new": 0.0, "loyal": 1.3}),
    "premium": (0.22, 0.50, {"standard": 0.0, "desktop": 1.25, "over_45": 1.2}),
}
_RESERVE = 0.5
_KNOTS = np.concatenate([np.linspace(0, 0.9, 91)[:-1], 1 - np.geomspace(0.1, 1e-5, 70)])


def demo_market(
    advertisers: int,
    seed: int,
    segment_by: tuple[str, ...] = tuple(_ATTRIBUTES),
    kinds: tuple[str, ...] = tuple(_KINDS),
) -> Market:
    """Generalists and specialists, shaped like the paper's summary table.

    Only the table's figures are matched: bids per auction, slots, mean bid and mean quality.
    """
    rng = generator(seed, Stream.SYNTHETIC_SEGMENTS)
    chosen = [_ATTRIBUTES[name] for name in segment_by]
    cells = list(product(*chosen))
    shares, levels = np.array(list(product(*(values.values() for values in chosen)))).prod(1).T
    attributes = dict(zip(segment_by, zip(*cells, strict=True), strict=True))
    priors = []
    for kind in kinds:
        _, spread, tastes = _KINDS[kind]
        liking = [np.prod([tastes.get(value, 1.0) for value in cell]) for cell in cells]
        priors.append(_lognormal_prior(kind, levels * liking, spread))
    market = Market(
        Segments(tuple(map("|".join, cells)), shares, attributes=attributes),
        np.arange(1, 21) ** -0.65,
        _advertisers(priors, np.array([_KINDS[kind][0] for kind in kinds]), advertisers, rng),
        slots=Counts.of(_SLOT_MIX),
        bidders=bidder_counts(5.0),
        quality_spread=Distribution.uniform(0.75, 1.25),
    )
    return _matched_to_summary(market, seed)


def random_market(
    seed: int, segments: int = 6, advertisers: int = 24, kinds: int = 2, slots: int = 4
) -> Market:
    """A population of generalists and `kinds - 1` kinds of specialist.

    Each kind's log values are normal or skewed, so that no one family fits every market.
    """
    rng = generator(seed, Stream.SYNTHETIC_ADVERTISERS)
    levels = rng.lognormal(0, 0.3, segments)
    priors = []
    for kind in range(kinds):
        wanted = rng.permutation(segments) < (segments if kind == 0 else max(segments // 2, 1))
        tastes = levels * rng.lognormal(0, 0.25, segments) * wanted
        skew = rng.choice([0.0, -0.15, 0.08])
        priors.append(_lognormal_prior(f"kind-{kind + 1}", tastes, rng.uniform(0.35, 0.65), skew))
    return Market(
        Segments(
            tuple(f"segment-{t + 1:03}" for t in range(segments)),
            rng.dirichlet(np.full(segments, 4.0)),
        ),
        np.cumprod(np.append(1, rng.uniform(0.55, 0.8, slots - 1))),
        _advertisers(priors, rng.dirichlet(np.full(kinds, 8.0)), advertisers, rng),
        bidders=bidder_counts(rng.uniform(3.5, 7)),
        slots=Counts(np.arange(1, slots + 1), rng.dirichlet(np.arange(1, slots + 1) * 2.0)),
        quality_spread=Distribution.uniform(0.8, 1.2),
        reserves=(Distribution.points([rng.choice([0.0, 0.25])]),) * segments,
    )


def with_anonymous_values(market: Market, correlation: float) -> Market:
    """A market for standing bids: no personal scales, and quality scores that never vary."""
    advertisers = tuple(replace(a, scale=float(market.scales.mean())) for a in market.advertisers)
    return replace(market, advertisers=advertisers, quality_spread=None).with_correlation(
        correlation
    )


def _lognormal_prior(name: str, medians: np.ndarray, spread: float, skew: float = 0.0) -> Prior:
    normal = ndtri(np.maximum(_KNOTS, 1e-5))
    knots = np.exp(spread * (np.expm1(skew * normal) / skew if skew else normal))
    unit = Distribution(knots[:-1], knots[1:], np.diff(_KNOTS))
    marginals = (unit.scaled(m) if m > 0 else Distribution.points([0.0]) for m in medians)
    return Prior(tuple(marginals), name=name)


def _advertisers(
    priors: list[Prior], kind_shares: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Advertiser, ...]:
    kind = np.arange(count) % len(priors)
    size = 1 / (np.arange(count) + count / 12)
    share = size / np.bincount(kind, size)[kind] * kind_shares[kind]
    scale, quality = rng.lognormal(0, 0.35, count), 0.01 * rng.lognormal(0, 0.35, count)
    return tuple(
        Advertiser(f"{priors[k].name}-{i + 1:04}", priors[k], scale[i], quality[i], share[i])
        for i, k in enumerate(kind)
    )


def bidder_counts(mean: float) -> Counts:
    """One bidder and a negative binomial number of others, up to 40."""
    others, shape = np.arange(40), 2.5
    odds = (mean - 1) / (mean - 1 + shape)
    weights = np.exp(gammaln(others + shape) - gammaln(others + 1) + others * np.log(odds))
    return Counts(others + 1, weights)


def _matched_to_summary(market: Market, seed: int) -> Market:
    def excess_bids(mean: float) -> float:
        turnout = logged_turnout(replace(market, bidders=bidder_counts(mean))).sum(axis=0)
        return np.average(np.arange(len(turnout)), weights=turnout) - _BIDS_PER_AUCTION

    reserves = (Distribution.points([_RESERVE]),) * len(market.segments)
    bidders = bidder_counts(brentq(excess_bids, 2, 20, xtol=1e-3))
    market = replace(market, bidders=bidders, reserves=reserves)
    # The reserve does not scale with values, so the first correction falls a little short.
    for _ in range(2):
        pilot = next(draw_batches(market, Traffic(40_000), seed + 1)).log
        money, appeal = _MEAN_BID / pilot.bid.mean(), _MEAN_QUALITY / pilot.quality.mean()
        scaled = (
            replace(a, scale=a.scale * money, quality=a.quality * appeal)
            for a in market.advertisers
        )
        market = replace(market, advertisers=tuple(scaled))
    return market
