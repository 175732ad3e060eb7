"""What the mechanism's benchmarks share: a stopwatch and markets of a chosen size."""

import argparse
import time
from dataclasses import replace

import numpy as np

from ibpa_assets.market import Counts, Market, Prior, Segments
from ibpa_assets.synthetic.markets import demo_market


def timed(function, *arguments, clock=time.process_time, **options):
    """The result, and the CPU seconds that it took. Work by workers needs a wall `clock`."""
    start = clock()
    result = function(*arguments, **options)
    return result, clock() - start


def chosen_parts(parts: dict, description: str) -> list:
    """The functions that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    names = parser.parse_args().parts or parts
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    return [parts[name] for name in names]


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
