"""What a plan refitted to decision logs earns, and what lasting shading gains.

    python -m benchmarks.closed_loop [--markets 6] [--search]

Each market launches on personal scales that are off by about 5%, or on none where bids stand.
Values then fall by 40%. The robust plan is refitted to more and more requests, and scored on other
requests against the exact plan for the true new market. Curves are coarse for both.

In the audit the hedge stays as the truthful logs chose it, unless `--search` repeats its search for
every refit, which takes several times as long.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ibpa_assets import robust
from ibpa_assets.cli.common import print_table
from ibpa_assets.learning import Requests, draw_requests, lasting_shading, learn_market
from ibpa_assets.learning.market import with_scales
from ibpa_assets.learning.requests import run_plan
from ibpa_assets.learning.shading import from_own_bids
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.synthetic import random_market
from ibpa_assets.synthetic.markets import with_anonymous_values

FALL, SCALE_ERROR, STANDING_CORRELATION = 0.6, 0.05, 0.5
LOGGED, SCORED = (2_000, 20_000), 50_000
# Segments, advertisers, and whether their bids stand.
SHAPES = (
    (12, 24, False),
    (36, 60, False),
    (72, 40, False),
    (12, 8, False),
    (24, 200, True),
    (24, 24, True),
)
CURVES = CurveSettings.coarse()


def with_standing_bids(requests: Requests) -> Requests:
    """Each advertiser repeats its first bid."""
    _, first, advertiser = np.unique(requests.advertisers, return_index=True, return_inverse=True)
    return replace(requests, values=requests.values[first][advertiser])


def trial(seed: int, search: bool) -> dict[str, Any]:
    segments, advertisers, standing = SHAPES[seed % len(SHAPES)]
    before = replace(random_market(seed, segments, advertisers), equilibrium="lowest")
    if standing:
        before = with_anonymous_values(before, STANDING_CORRELATION)
    after = with_scales(before, FALL * before.scales)
    errors = np.random.default_rng(seed).lognormal(0, SCALE_ERROR, advertisers)
    launch = before if standing else with_scales(before, before.scales * errors)
    requests = draw_requests(after, LOGGED[-1] + SCORED, seed)
    requests = with_standing_bids(requests) if standing else requests
    scored = requests.between(LOGGED[-1], len(requests))

    def revenue(plan: Any) -> float:
        return float(run_plan(plan, scored, np.random.default_rng(0)).spend.sum())

    best = revenue(robust.build_plan(after, "matched", settings=CURVES))
    row = {"segments": segments, "advertisers": advertisers, "bids": "standing" if standing else ""}
    row["no refit"] = revenue(robust.build_plan(launch, settings=CURVES)) / best
    for size in LOGGED:
        logged = requests.between(0, size)
        market = learn_market(launch, logged).market
        hedge = robust.choose_hedge(market, settings=CURVES).hedge
        fit = partial(robust.hedged_plan, hedge=hedge, settings=CURVES)
        row[f"doubt at {size:,}"], row[f"at {size:,}"] = market.doubt, revenue(fit(market)) / best
    refit = partial(robust.build_plan, settings=CURVES) if search else fit
    row["best shading"] = lasting_shading(launch, logged, refit).best.gain
    ratchet = lasting_shading(launch, logged, fit, learn=from_own_bids, factors=(0.4,))
    row["with own bids"] = ratchet.best.gain
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--markets", type=int, default=len(SHAPES))
    parser.add_argument("--search", action="store_true", help="choose the hedge at every refit")
    options = parser.parse_args()
    shares = dict.fromkeys(["no refit", *(f"at {size:,}" for size in LOGGED)], ".1%")
    print_table(
        [trial(seed, options.search) for seed in range(options.markets)],
        title="Revenue over the best plan's, by logged requests; and the gain from lasting shading",
        formats=shares | dict.fromkeys(["best shading", "with own bids"], "+.1%"),
    )


if __name__ == "__main__":
    main()
