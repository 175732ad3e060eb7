"""Known markets with many contexts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import Contexts
from ibpa_assets.synthetic.markets import bidder_counts


def with_contexts(
    market: Market,
    count: int,
    seed: int,
    spread: float = 0.8,
    crowds: tuple[float, ...] = (),
    mixes: int = 0,
) -> Market:
    """The market in `count` keywords, whose traffic follows Zipf's law.

    Args:
        spread: The standard deviation of their log levels.
        crowds: Mean numbers of bidders, of which each keyword has one. By default, the market's.
        mixes: How many sets of segment shares there are, if not only the market's.
    """
    rng = generator(seed, Stream.SYNTHETIC_SEGMENTS, 1)
    contexts = Contexts(
        names=tuple(f"keyword-{number:06}" for number in range(1, count + 1)),
        shares=np.append(1 / np.arange(1, count + 1), 0.0),
        levels=np.append(rng.lognormal(0, spread, count), 1.0),
        errors=np.append(np.zeros(count), spread),
        crowd_of=rng.integers(len(crowds), size=count + 1) if crowds else np.full(count + 1, -1),
        mix_of=rng.integers(mixes, size=count + 1) if mixes else np.full(count + 1, -1),
        crowds=tuple(map(bidder_counts, crowds)),
        mixes=rng.dirichlet(2 * len(market.segments) * market.segments.probabilities, mixes),
    )
    return replace(market, contexts=contexts)
