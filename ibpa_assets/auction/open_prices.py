"""Open prices: how the matched rule goes on above the prior, where the fitted menus end.

A bid's *value score* in segment t is rate_t * quality * value_t. It counts once the value reaches
the top of the bidder's own prior, or once it passes the *bar*, which is the highest score of any
fitted menu. The bid then ranks by the higher of its value score and its fitted score.

Against a rival's score s, a winner may buy any segment with no fee at its *open price*: the value
whose score is s, or the top of its prior if that is more. Its menu stays on offer beside those
prices. Where no menu beats s, the open price is the least value that wins. So among bids that are
all above the bar, the auction is VCG.

The offer still depends on the rivals alone, and the bidder gets what its bid says is best. Only
about one bid in a thousand from the priors has a value score, so the rivals' scores keep the same
distribution in every segment up to that share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.crowds import NO_CROWD, crowd_size
from ibpa_assets.auction.disclosure import SHADING
from ibpa_assets.auction.ranking import times
from ibpa_assets.auction.tariffs import Tariffs
from ibpa_assets.core.compiled import inlined
from ibpa_assets.market import Market
from ibpa_assets.pricing.menus import NOT_FOR_SALE

_ABOVE_TOP = 1e-4  # the most of a prior's values that lie above what counts as its top
_ABOVE_BAR = 1e-3  # the most of the market's bids whose value scores pass the bar
_PAST_ATOMS = 1 + 1e-4  # lifts a top clear of an atom there, in single precision too
# A marginal is summed up by the values that these shares of it exceed.
_TAIL_SHARES = np.geomspace(1e-5, 1, 41)
_WEIGHT_BIN = 0.05  # the width, in logs, of the bins in which bidders' weights are gathered
_SPREAD_POINTS = 16  # the quantiles that stand for a spread of quality scores


class OpenPrices(NamedTuple):
    """Values are in the menus' units: per impression and unit of scale."""

    tops: np.ndarray  # [groups, segments] the top of the group's prior
    rates: np.ndarray  # [segments] score per unit of quality times value per impression
    bar: float  # the highest fitted score
    crowd: int  # how many advertisers make the whole auction VCG: see `crowds`


def no_open_prices(tariffs: Tariffs) -> OpenPrices:
    """Ones that no bid reaches, for a plan that ends at its tightest menu."""
    groups, segments = len(tariffs.ceilings), tariffs.masses.shape[1]
    tops = np.full((groups, segments), NOT_FOR_SALE, np.float32)
    return OpenPrices(tops, np.zeros(segments), 1.0, NO_CROWD)


def open_prices_for(market: Market, tariffs: Tariffs, priors: np.ndarray) -> OpenPrices:
    """The open prices of tariffs whose groups have these `priors` [groups].

    Each segment's rate is the bar over the quality times value that one bid in a thousand exceeds.
    Where a prior wants no part of a segment, the mean positive bid there stands for its top.
    """
    marginals = [prior.marginals for prior in market.priors]
    clicks = market.segments.click_effects
    tails = np.array([[m.quantile(1 - _TAIL_SHARES) for m in row] for row in marginals])
    tops = np.array([[m.quantile(1 - _ABOVE_TOP) for m in row] for row in marginals])
    tops = with_unwanted_priced(market, tops * _PAST_ATOMS) * clicks
    highest = _highest_bids(market, tails) * clicks * _PAST_ATOMS
    highest[highest == 0] = highest.max() or 1.0
    bar = _highest_score(market, tariffs) or float(highest.max())
    return OpenPrices(tops[priors].astype(np.float32), bar / highest, bar, crowd_size(market))


def with_unwanted_priced(market: Market, prices: np.ndarray) -> np.ndarray:
    """`prices` [priors, segments], with the priors' mean positive value in place of each zero.

    That mean is the segment's own, or that of all segments if no prior wants it.
    """
    if prices.all():
        return prices
    totals = np.sum([prior.means for prior in market.priors], axis=0)
    wanted = np.sum([[1 - m.cdf(0.0) for m in prior.marginals] for prior in market.priors], axis=0)
    overall = totals.sum() / wanted.sum() if totals.any() else 1.0
    means = np.divide(totals, wanted, out=np.full(len(totals), overall), where=totals * wanted > 0)
    return np.where(prices > 0, prices, means)


def _highest_score(market: Market, tariffs: Tariffs) -> float:
    if tariffs.pooled:
        return float(tariffs.slopes.max(initial=0))
    first, end = tariffs.starts[:-1], tariffs.starts[1:]
    tightest = np.where(first < end, np.append(tariffs.slopes, 0)[first], 0)
    return float(np.max(market.scales * market.qualities * tightest[tariffs.first_groups]))


def _highest_bids(market: Market, tails: np.ndarray) -> np.ndarray:
    """In each segment, a quality times value per click that at most `_ABOVE_BAR` of bids exceed.

    `tails` [priors, segments, shares] are the values at `_TAIL_SHARES`. Each stands for all values
    down to the next, which errs upward.
    """
    priors, weights, shares = _weights_by_prior(market)
    masses = np.outer(shares, np.diff(_TAIL_SHARES[1:], prepend=0, append=1)).ravel()
    highest = np.zeros(len(market.segments))
    for t in range(len(highest)):
        bids = (weights[:, None] * tails[priors, t]).ravel()
        falling = np.argsort(-bids)
        enough = np.searchsorted(np.cumsum(masses[falling]), _ABOVE_BAR)
        highest[t] = bids[falling[enough]] or bids.max()
    return highest


def _weights_by_prior(market: Market) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bins of scale times quality: each one's prior, its largest weight and its share of bids."""
    size, factors = len(market.advertisers), np.ones(1)
    if market.quality_spread:
        factors = market.quality_spread.quantile(np.arange(1, _SPREAD_POINTS + 1) / _SPREAD_POINTS)
    weights = np.outer((market.scales * market.qualities)[:size], factors).ravel()
    shares = market.shares.repeat(len(factors)) / len(factors)
    bins = np.floor(np.log(np.maximum(weights, 1e-300)) / _WEIGHT_BIN).astype(np.int64)
    keys = bins * len(market.priors) + market.prior_index[:size].repeat(len(factors))
    keys, places = np.unique(keys, return_inverse=True)
    largest = np.zeros(len(keys))
    np.maximum.at(largest, places, weights)
    return keys % len(market.priors), largest, np.bincount(places, shares)


@inlined
def value_score(
    open_prices: OpenPrices, group: int, weight: float, segment: int, value: float
) -> float:
    """The score of a normalised `value`, or 0 where it does not count.

    `weight` is the bid's scale times its quality.
    """
    score = times(times(open_prices.rates[segment], weight), value)
    return score if (value >= open_prices.tops[group, segment]) | (score > open_prices.bar) else 0.0


@inlined
def reaches_a_top(open_prices: OpenPrices, group: int, values: np.ndarray) -> bool:
    """Whether the bid would buy any segment at an open price beside a menu."""
    reaches = False
    for t in range(len(values)):
        reaches |= values[t] >= open_prices.tops[group, t]
    return reaches


@inlined
def open_price(
    open_prices: OpenPrices,
    group: int,
    weight: float,
    segment: int,
    rival_score: float,
    has_menu: bool,
) -> float:
    """A segment's open price against a rival, in the menus' units.

    With u = rate * weight it is max(rival_score / u, top) beside a menu, so that it takes nothing
    from the entry fee within the prior. With no menu, bar / u replaces the top if it is less.
    """
    per_score = SHADING / (open_prices.rates[segment] * weight)
    least = np.float64(open_prices.tops[group, segment])
    if not has_menu:
        least = min(least, open_prices.bar * per_score)
    return max(rival_score * per_score, least)
