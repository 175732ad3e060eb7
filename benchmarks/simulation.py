"""Simulating seven mechanisms: against a NumPy twin, at full size, and as the market grows."""

import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import chosen_parts, paper_market, timed
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import Study, design_mechanisms, simulate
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


def memory(market, mechanisms) -> None:
    for auctions in (100_000, 1_000_000):
        tracemalloc.start()
        simulate(market, mechanisms, auctions)
        peak = tracemalloc.get_traced_memory()[1]
        print(f"Peak memory at {auctions:,} auctions: {peak / 1e6:.0f} MB")
        tracemalloc.stop()


def growth(*_) -> None:
    """On markets of its own."""
    study = Study(CurveSettings(draws=1024, scoring_draws=4096, refinements=0), 100_000)
    seconds = []
    for market in (paper_market(121), paper_market(), paper_market(copies=10)):
        seconds.append(timed(simulate, market, design_mechanisms(market, study), 200_000)[1])
    print(f"Ten times the advertisers: {seconds[1] / seconds[0]:.2f}x the time")
    print(f"Ten times the segments: {seconds[2] / seconds[1]:.1f}x the time")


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
    parts = {"twin": against_twin, "memory": memory, "growth": growth, "full-size": full_size}
    chosen, market = chosen_parts(parts, __doc__), paper_market()
    with task_runner(progress=False) as run:
        mechanisms = design_mechanisms(market, _STUDY, run_tasks=run)
    with threadpool_limits(1):
        simulate(market, mechanisms, 1000)  # compiles
        for part in chosen:
            part(market, mechanisms)


if __name__ == "__main__":
    main()
