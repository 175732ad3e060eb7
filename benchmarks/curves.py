"""Revenue curves: the gradient solver against the genetic one, and how their cost grows."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import paper_market, timed
from ibpa_assets.compute import task_runner
from ibpa_assets.pricing import CurveSettings, fit_curve, fit_curves
from ibpa_assets.pricing.genetic import Genome, evolve
from ibpa_assets.pricing.ladder import score_candidates
from ibpa_assets.pricing.posted import BundleDemand, separate_prices
from ibpa_assets.pricing.problem import Candidate, Problem
from ibpa_assets.pricing.settings import CAPS

GENETIC_CAPS = (0.01, 0.05, 0.2, 0.5, 1.0)
UNTIL_IT_STOPS = CurveSettings(solver="genetic", generations=20_000)


def against_genetic(market, caps: str) -> None:
    prior, segments = market.priors[0], market.segments
    curve, seconds = timed(fit_curve, prior, segments, caps)
    problem = Problem((prior,), segments, caps == "matched", UNTIL_IT_STOPS, 0)
    genome, bundle = Genome(problem, False), BundleDemand(problem)
    # Draws that neither solver has seen, even to choose among its menus.
    held_out = replace(problem, settings=CurveSettings(scoring_draws=2**18), seed=99)
    levels = (curve.ladder.select(np.array([k])) for k in range(len(curve.ladder.q)))
    ours = score_candidates(held_out, [Candidate(1, x.menus, np.zeros(1)) for x in levels]).hull(0)
    print(f"{caps} caps: the gradient solver took {seconds:.1f} s for 100 levels")
    print(f"{'cap':>8}{'generations':>13}{'seconds':>9}{'genetic':>10}{'gradient':>10}{'gap':>8}")
    spent = []
    for level, cap in enumerate(GENETIC_CAPS):
        at = np.array([cap])
        ancestors = [separate_prices(problem, at)[0], bundle.candidates(at)[0]]
        found, own = timed(evolve, problem, genome, cap, ancestors, level)
        theirs = score_candidates(held_out, [found])
        genetic = theirs.revenue[0] * min(cap / theirs.q[0], 1)
        gradient = np.interp(cap, np.append(0, ours.q), np.append(0, ours.revenue))
        spent.append(own)
        print(
            f"{cap:>8}{found.convergence['iterations']:>13}{own:>9.1f}{genetic:>10.5f}"
            f"{gradient:>10.5f}{gradient / genetic - 1:>+8.2%}"
        )
    print(f"Per level, the gradient solver is {np.mean(spent) / (seconds / 100):.0f}x faster.\n")


def growth() -> None:
    few, many = (timed(fit_curves, paper_market(size))[1] for size in (121, 1207))
    print(f"All 9 curves of 4 priors: 121 advertisers {few:.1f} s, 1,207 {many:.1f} s", end="")
    print(f" ({many / few:.2f}x)")
    markets = paper_market(), paper_market(copies=10)
    narrow, wide = (timed(fit_curve, m.priors[0], m.segments)[1] for m in markets)
    print(f"One curve: 72 segments {narrow:.1f} s, 720 {wide:.1f} s ({wide / narrow:.1f}x)")


def workers() -> None:
    market, seconds = paper_market(), []
    for count in (1, 2):
        with task_runner(workers=count, progress=False) as run:
            fit_curves(market, CurveSettings(levels=3, draws=256, scoring_draws=256), 0, run)
            seconds.append(timed(fit_curves, market, None, 0, run)[1])
    print(f"All curves: one worker {seconds[0]:.1f} s, two {seconds[1]:.1f} s", end="")
    print(f" ({seconds[0] / seconds[1]:.2f}x)")


def main() -> None:
    market = paper_market()
    with threadpool_limits(1):
        fit_curves(market, CurveSettings(levels=3, draws=256, scoring_draws=256))  # compiles
        for caps in CAPS:
            against_genetic(market, caps)
        growth()
        workers()


if __name__ == "__main__":
    main()
