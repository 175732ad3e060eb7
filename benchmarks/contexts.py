"""What a run claims against what its plan earns, with contexts or a common factor.

python -m benchmarks.contexts [contexts] [factor] [scale] [--markets 20] [--first 0]

Logs have 40,000 auctions of Bayes-Nash bidders, and go through `ibpa.estimate` and `ibpa.analyse`.
The intervals and the sensitivity table are skipped, and every other setting is the default. The
candidate is then served on new auctions of the true market, with any standing values kept.

contexts  200 to 5,000 keywords with Zipf traffic, levels with a log spread of 0.8, and thin and
          crowded ones. `one` is the gain in the same market with a single context, and `unseen`
          that in keywords that the logs never had.
factor    36 segments, and a common factor of 0, 0.5 and 1.
scale     The time and memory of `ibpa run` with 5,000 contexts, over those with one.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ibpa_assets as ibpa
from ibpa_assets.auction import Plan
from ibpa_assets.cli.common import print_table
from ibpa_assets.compute import task_runner
from ibpa_assets.market import Counts, Distribution, Market
from ibpa_assets.synthetic import Traffic, random_market
from ibpa_assets.synthetic.contexts import with_contexts
from ibpa_assets.synthetic.files import SyntheticLogs, write_logs
from ibpa_assets.synthetic.markets import with_anonymous_values
from ibpa_assets.synthetic.truth import served_uplift

SERVED_AUCTIONS = 200_000
TRAFFIC = Traffic(40_000, "bayes-nash", 28, 500)
Row = dict[str, Any]


def keyword_market(seed: int) -> tuple[Market, Traffic]:
    """Each feature cycles with the seed at its own period."""
    rng, standing = np.random.default_rng(seed), float(seed % 3 == 2)
    segments, kinds, slots = int(rng.choice([6, 12, 24])), int(rng.integers(1, 3)), 1 + seed % 4
    market = random_market(seed, segments, 400 if standing else 120, kinds, slots)
    reserve = 0.25 * (seed % 5 < 2)  # which follows the keyword's level, as floors do
    reserves = (Distribution.points([reserve]),) * segments
    market = replace(market, reserves=reserves, reserve_elasticity=float(reserve > 0))
    if standing:
        market = with_anonymous_values(market, float(rng.choice([0.0, 0.35])))
    count = int(np.exp(rng.uniform(np.log(200), np.log(5_000))))
    traffic = replace(TRAFFIC, standing=standing, pricing="first-price" if seed % 7 < 2 else "gsp")
    return with_contexts(market, count, seed, crowds=(2.5, 5, 9)), traffic


def as_one_context(market: Market) -> Market:
    """With the same crowds over all, and no levels."""
    contexts = market.contexts
    weights = np.bincount(contexts.crowd_of, contexts.stakes, len(contexts.crowds))
    bidders = Counts.mixture(contexts.crowds, weights)
    return replace(market, contexts=None, bidders=bidders, reserve_elasticity=0.0)


def served(plan: Plan, logs: SyntheticLogs, seed: int, unseen: bool = False) -> float:
    """The plan's uplift over today's auction, in the true market."""
    market = logs.market
    if unseen:
        names = tuple(f"new {name}" for name in market.contexts.names)
        shares = np.append(np.ones(len(names)), 0)
        market = replace(market, contexts=replace(market.contexts, names=names, shares=shares))
    return served_uplift(plan, market, logs.traffic, seed, SERVED_AUCTIONS)


def trial(market: Market, traffic: Traffic, seed: int) -> Row:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        logs = write_logs(Path(folder), market, traffic, seed)
        keys = {key: value for key, value in logs.settings.items() if key not in ("bids", "clicks")}
        estimate = ibpa.estimate(logs.bids, logs.clicks, **keys)
        analysis = ibpa.analyse(estimate, skip=["bootstrap", "sensitivity"], workers=1)
    plan, advice = analysis.plan, analysis.recommendation
    row = {
        "advice": advice.action,
        "rule": plan.rule,
        "factor": estimate.market.common_factor,
        "claimed": analysis.comparison.uplift(plan.mechanism, analysis.comparison.today)[0],
        "served": served(plan, logs, seed),
    }
    return row | ({"unseen": served(plan, logs, seed, True)} if market.contexts else {})


def context_trial(seed: int) -> Row:
    market, traffic = keyword_market(seed)
    label = {"seed": seed, "contexts": len(market.contexts), "pricing": traffic.pricing}
    label["bids"] = "standing" if traffic.standing else "fresh"
    one = trial(as_one_context(market), traffic, seed)["served"]
    return label | trial(market, traffic, seed) | {"one": one}


def factor_trial(seed: int, factor: float) -> Row:
    market = replace(random_market(seed, 36, 120, 1 + seed % 2, 2 + seed % 3), reserves=None)
    traffic = replace(TRAFFIC, pricing="first-price" if seed % 3 == 2 else "gsp")
    label = {"seed": seed, "pricing": traffic.pricing, "true": factor}
    return label | trial(replace(market, common_factor=factor), traffic, seed)


def run_all(tasks: list, title: str) -> list[Row]:
    with task_runner() as run_tasks:
        rows = list(run_tasks(tasks, title))
    uplifts = dict.fromkeys(("claimed", "served", "unseen", "one"), "+.1%")
    print_table(rows, title=title, formats=uplifts | {"factor": ".2f"})
    return rows


def contexts(seeds: range) -> None:
    rows = run_all([partial(context_trial, seed) for seed in seeds], "Contexts")
    claimed, earned, one, unseen = (
        np.array([row[key] for row in rows]) for key in ("claimed", "served", "one", "unseen")
    )
    gaps, kept = np.abs(claimed - earned), earned / one
    print(f"Claimed against served: a median {np.median(gaps):.1%}, and at most {gaps.max():.1%}.")
    print(f"Of the gain in one context: a median {np.median(kept):.0%}, at least {kept.min():.0%}.")
    print(f"In unseen contexts: a median {np.median(unseen):+.1%}, at least {unseen.min():+.1%}.")


def factor(seeds: range) -> None:
    factors, seeds = (0.0, 0.5, 1.0), seeds[: max(len(seeds) // 4, 1)]
    rows = run_all([partial(factor_trial, s, z) for s in seeds for z in factors], "Common factor")
    without = np.array([row["served"] for row in rows[:: len(factors)]])
    for place, true in enumerate(factors):
        found, claimed, earned = (
            np.array([row[key] for row in rows[place :: len(factors)]])
            for key in ("factor", "claimed", "served")
        )
        print(
            f"Factor {true}: found within {np.abs(found - true).max():.2f}, claimed within"
            f" {np.abs(claimed - earned).max():.1%}, keeps at least {(earned / without).min():.0%}."
        )


def whole_run(logs: SyntheticLogs, home: Path) -> tuple[float, float]:
    """Seconds, and the largest process's peak memory."""
    command = [
        sys.executable,
        "-m",
        "ibpa_assets",
        "run",
        "--home",
        home,
        "--segment-by",
        "segment",
    ]
    command += ["--bids", logs.bids, "--clicks", logs.clicks]
    command += ["--context-by", "keyword"] if logs.market.contexts else []
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss


def scale(seeds: range) -> None:
    market = with_contexts(random_market(seeds[0], 24, 120, 2, 3), 5_000, seeds[0], crowds=(3, 8))
    market = replace(market, reserves=None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        many, one = (
            whole_run(write_logs(folder / key, each, TRAFFIC, seeds[0]), folder / key / "home")
            for key, each in (("many", market), ("one", as_one_context(market)))
        )
    print(
        f"5,000 contexts take {many[0] / one[0]:.2f} times the time of one ({one[0]:.0f} s), and"
        f" {many[1] / one[1]:.2f} times the memory."
    )


if __name__ == "__main__":
    PARTS = {"contexts": contexts, "factor": factor, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--markets", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        PARTS[part](range(arguments.first, arguments.first + arguments.markets))
