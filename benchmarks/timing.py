"""What the mechanism's benchmarks share: a stopwatch and markets of a chosen size."""

import time
from dataclasses import replace

import numpy as np

from ibpa_assets.market import Counts, Market, Prior, Segments
from ibpa_assets.synthetic.markets import demo_market


def timed(function, *arguments, **options):
    """The result, and the seconds that it took."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def paper_market(advertisers: int = 1207, copies: int = 1) -> Market:
    """The demo's 72 segments, `copies` times over, with eight slots and the paper's 4.6 bidders."""
    market = demo_market(advertisers, 0)
    market = replace(
        market,
        slot_effects=market.slot_effects[:8],
        slots=None,
        bidders=Counts(np.arange(1, 41), (1 - 9.6 / 44.4) ** np.arange(40)),
        reserves=None,
    )
    names = tuple(f"{name}|{copy}" for copy in range(copies) for name in market.segments.names)
    priors = [Prior(prior.marginals * copies, name=prior.name) for prior in market.priors]
    segments = Segments(names, np.tile(market.segments.probabilities, copies))
    return market.with_priors(priors, segments=segments)
