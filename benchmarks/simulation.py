"""Simulating seven mechanisms: against a NumPy twin, at full size, and as the market grows."""

import time
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import chosen_parts, paper_market, timed
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import Study, design_mechanisms, simulate
from ibpa_assets.market import Counts
from ibpa_assets.market.contexts import Contexts
from ibpa_assets.pricing import CurveSettings
from tests.auction import twin

FULL_SIZE = 10_000_000
_STUDY = Study(mechanisms=tuple(name for name in Study.mechanisms if name != VCG_FEE))  # no twin


def against_twin(market, mechanisms) -> None:
    """The twin gets whichever batch size suits it best."""
    sampler, rng = AuctionSampler(market), np.random.default_rng(0)
    timings = []
    for size in (1000, 4000, 16_000):
        seconds, differing, bids = np.zeros(4), 0, 0
        for _ in range(48_000 // size):
            auctions, drawing = timed(sampler.draw, size, rng)
            seconds[2:] += drawing, timed(_draw_in_numpy, market, auctions, rng)[1]
            for mechanism in mechanisms.values():
                ours, kernel_seconds = timed(mechanism.run, auctions)
                theirs, twin_seconds = timed(twin.run, mechanism, auctions)
                same = [np.isclose(a, b, 1e-6, 0) for a, b in zip(ours, theirs, strict=False)]
                differing, bids = differing + np.sum(~np.all(same, axis=0)), bids + len(same[0])
                seconds[:2] += kernel_seconds, twin_seconds
        timings.append(seconds / 48_000 * 1e6)
        print(f"Batches of {size:,}: {differing} of {bids:,} outcomes differ from the twin's")
    kernels, twins, draws, twin_draws = np.min(timings, axis=0)
    whole = timed(simulate, market, mechanisms, 400_000)[1] / 0.4
    print(f"Microseconds an auction, running: kernels {kernels:.1f}, twin {twins:.1f}", end="")
    print(f" ({twins / kernels:.1f}x)\nDrawing values: {draws:.1f}, in NumPy {twin_draws:.1f}")
    print(
        f"Whole simulation {whole:.1f}, the twin's without its sums {twins + twin_draws:.1f}",
        end="",
    )
    print(f" ({(twins + twin_draws) / whole:.1f}x)\n")


def _draw_in_numpy(market, auctions, rng) -> np.ndarray:
    values, priors = np.empty_like(auctions.values), market.prior_index[auctions.advertisers]
    for i, prior in enumerate(market.priors):
        uniforms = rng.random((len(prior.marginals), np.count_nonzero(priors == i)))
        columns = [m.quantile(u) for m, u in zip(prior.marginals, uniforms, strict=True)]
        values[priors == i] = np.transpose(columns)
    return values * market.scales[auctions.advertisers, None]


def growth(*_) -> None:
    """Time and memory for ten times each of a market's sizes, with every default mechanism."""
    study = Study(CurveSettings(draws=1024, scoring_draws=4096, refinements=0), 100_000)
    usual = paper_market()
    crowded = Counts(10 * usual.bidders.values, usual.bidders.probabilities)
    pairs = {
        "auctions": ((usual, 20_000), (usual, 200_000)),
        "bids in an auction": ((usual, 100_000), (replace(usual, bidders=crowded), 100_000)),
        "contexts": [(_with_contexts(usual, count), 100_000) for count in (10_000, 100_000)],
        "advertisers": ((paper_market(121), 100_000), (usual, 100_000)),
        "segments": ((usual, 100_000), (paper_market(copies=10), 100_000)),
    }
    for name, pair in pairs.items():
        jobs = [partial(simulate, m, design_mechanisms(m, study), size) for m, size in pair]
        smaller, larger = np.median([[timed(job)[1] for job in jobs] for _ in range(3)], axis=0)
        memory = _peak_bytes(jobs[1]) / _peak_bytes(jobs[0])
        print(f"Ten times the {name}: {larger / smaller:.1f}x the time, {memory:.1f}x the memory")


def _with_contexts(market, count):
    levels, usual = np.random.default_rng(0).lognormal(0, 0.3, count + 1), np.full(count + 1, -1)
    names, shares = tuple(map(str, range(count))), np.ones(count + 1)
    return replace(market, contexts=Contexts(names, shares, levels, 0 * levels, usual, usual))


def _peak_bytes(job) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def full_size(market, mechanisms) -> None:
    seconds = []
    for count in (1, 2):
        with task_runner(workers=count, progress=False) as run:
            simulate(market, mechanisms, 400_000, 0, run)
            seconds.append(
                timed(simulate, market, mechanisms, FULL_SIZE, 0, run, clock=time.perf_counter)[1]
            )
    print(f"{FULL_SIZE:,} auctions: one worker {seconds[0]:.0f} s, two {seconds[1]:.0f} s", end="")
    print(f" ({seconds[0] / seconds[1]:.2f}x)")


def main() -> None:
    parts = {"twin": against_twin, "growth": growth, "full-size": full_size}
    chosen, market = chosen_parts(parts, __doc__), paper_market()
    with task_runner(progress=False) as run:
        mechanisms = design_mechanisms(market, _STUDY, run_tasks=run)
    with threadpool_limits(1):
        simulate(market, mechanisms, 1000)  # compiles
        for part in chosen:
            part(market, mechanisms)


if __name__ == "__main__":
    main()
