"""Revenue curves: the gradient solver against the genetic one, and how their cost grows."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.against import ROOT, install
from benchmarks.timing import chosen_parts, paper_market, timed
from ibpa_assets.compute import task_runner
from ibpa_assets.pricing import CurveSettings, fit_curve, fit_curves
from ibpa_assets.pricing.genetic import Genome, evolve
from ibpa_assets.pricing.ladder import score_candidates
from ibpa_assets.pricing.posted import BundleDemand, separate_prices
from ibpa_assets.pricing.problem import Problem
from ibpa_assets.pricing.settings import CAPS
from tests.markets import U, roster

RELEASE, PAIRS = "199b44e", 9
# What the command would take if it fitted nothing.
LIBRARIES = """
from ibpa_assets.core.garbage import collect_garbage_less
collect_garbage_less()
import numpy, scipy.stats, typer
from ibpa_assets.pricing.hull import concave_hull
concave_hull(numpy.ones(1), numpy.ones(1))
"""
GENETIC_LEVELS = 16  # of the whole command, since a hundred would take minutes
GENETIC_CAPS = (0.01, 0.05, 0.2, 0.5, 1.0)
UNTIL_IT_STOPS = CurveSettings(solver="genetic", generations=20_000)


def against_genetic(market, caps: str) -> None:
    prior, segments = market.priors[0], market.segments
    curve, seconds = timed(fit_curve, prior, segments, caps)
    problem = Problem((prior,), segments, caps == "matched", UNTIL_IT_STOPS, 0)
    genome, bundle = Genome(problem, False), BundleDemand(problem)
    # Draws that neither solver has seen, even to choose among its menus.
    held_out = replace(problem, settings=CurveSettings(scoring_draws=2**18), seed=99)
    ours = score_candidates(held_out, curve.ladder.candidates()).hull(0)
    print(f"{caps} caps: the gradient solver took {seconds:.1f} s for 100 levels")
    print(f"{'cap':>8}{'generations':>13}{'seconds':>9}{'genetic':>10}{'gradient':>10}{'gap':>8}")
    spent = []
    for level, cap in enumerate(GENETIC_CAPS):
        at = np.array([cap])
        ancestors = [separate_prices(problem, at)[0], bundle.candidates(at)[0]]
        evolved, elapsed = timed(evolve, problem, genome, cap, ancestors, level)
        theirs = score_candidates(held_out, [evolved])
        genetic = theirs.revenue[0] * min(cap / theirs.q[0], 1)
        gradient = np.interp(cap, np.append(0, ours.q), np.append(0, ours.revenue))
        spent.append(elapsed)
        print(
            f"{cap:>8}{evolved.convergence['iterations']:>13}{elapsed:>9.1f}{genetic:>10.5f}"
            f"{gradient:>10.5f}{gradient / genetic - 1:>+8.2%}"
        )
    print(f"Per level, the gradient solver is {np.mean(spent) / (seconds / 100):.0f}x faster.\n")


def solvers() -> None:
    for caps in CAPS:
        against_genetic(paper_market(), caps)


@contextmanager
def lognormal_market() -> Iterator[Path]:
    """A market file with one advertiser, and 72 unequal lognormal segments."""
    medians = np.random.default_rng(0).lognormal(0, 0.3, 72)
    lines = ["slot_effects = [1.0]", "[segments]", *(f"s{t} = {1 / 72}" for t in range(72))]
    lines += ["[[advertisers]]", 'name = "bidder"']
    lines += [
        f'by_segment.s{t} = {{ distribution = "lognorm", s = 0.5, scale = {median} }}'
        for t, median in enumerate(medians)
    ]
    with TemporaryDirectory() as folder:
        file = Path(folder, "market.toml")
        file.write_text("\n".join(lines))
        yield file


def release() -> None:
    """`ibpa curve` with default settings, from start to exit, in turns with a release's."""
    unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    inherited = {name: value for name, value in os.environ.items() if name not in unset}
    ours = inherited | {"PYTHONPATH": str(ROOT)}
    with lognormal_market() as file:

        def run(python: Path | str, environment: dict[str, str], *arguments: object):
            options = {"cwd": file.parent, "env": environment, "capture_output": True}
            command = [python, *arguments]
            return timed(subprocess.run, command, check=True, clock=time.perf_counter, **options)

        curve = "-m", "ibpa_assets", "curve", file
        versions = (install(RELEASE), inherited), (sys.executable, ours)
        # These also compile each version's kernels.
        old, new = (json.loads(run(*each, *curve, "--json")[0].stdout)[0] for each in versions)
        commands = [(*each, *curve) for each in versions] + [(*versions[1], "-c", LIBRARIES)]
        seconds = np.array([[run(*each)[1] for each in commands] for _ in range(PAIRS)])
    before, now, libraries = np.median(seconds, axis=0)
    ratios = seconds[:, 0] / seconds[:, 1]
    print(f"ibpa curve, {PAIRS} pairs: {RELEASE} {before:.2f} s, this checkout {now:.2f} s", end="")
    print(f" ({np.median(ratios):.2f}x; from {ratios.min():.2f} to {ratios.max():.2f})")
    print(f"Importing its libraries and loading one kernel takes {libraries:.2f} s.")
    gaps = np.interp(old["q"], new["q"], new["revenue"])[1:] / old["revenue"][1:] - 1
    print(f"Revenue at the release's levels: {gaps.mean():+.3%} on average", end="")
    print(f", from {gaps.min():+.3%} to {gaps.max():+.3%}")


def commands() -> None:
    """`ibpa curve` under each solver, from start to exit."""
    with lognormal_market() as file:

        def seconds(solver: str, levels: int) -> float:
            command = [sys.executable, "-m", "ibpa_assets", "curve", file, "--workers", "1"]
            command += ["--solver", solver, "--levels", str(levels), "--json"]
            return timed(subprocess.run, command, check=True, capture_output=True, clock=_children)[
                1
            ]

        start_up = min(seconds("gradient", 2) for _ in range(2))
        gradient, genetic = seconds("gradient", 100), seconds("genetic", GENETIC_LEVELS)
    genetic_in_full = start_up + (genetic - start_up) * 100 / GENETIC_LEVELS
    print(
        f"ibpa curve, 100 levels: gradient {gradient:.1f} s, of which {start_up:.1f} s at 2 levels"
    )
    print(f"Genetic: {genetic:.0f} s at {GENETIC_LEVELS} levels, so {genetic_in_full:.0f} s at 100")
    print(f"As whole commands, the gradient solver is {genetic_in_full / gradient:.0f}x faster.")


def _children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def seeds() -> None:
    market, settings = roster(*[U()] * 4), CurveSettings("bundles")
    curves = [
        fit_curve(market.priors[0], market.segments, "average", settings, s) for s in range(6)
    ]
    tops = np.array([curve.revenue[-1] for curve in curves])
    print(f"Four equal segments in bundles, 6 seeds: the top is {tops.min():.5f}", end="")
    print(f" to {tops.max():.5f}, a range of {np.ptp(tops) / tops.mean():.2%}")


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
            seconds.append(timed(fit_curves, market, None, 0, run, clock=time.perf_counter)[1])
    print(f"All curves: one worker {seconds[0]:.1f} s, two {seconds[1]:.1f} s", end="")
    print(f" ({seconds[0] / seconds[1]:.2f}x)")


def main() -> None:
    parts = {part.__name__: part for part in (solvers, release, commands, seeds, growth, workers)}
    chosen = chosen_parts(parts, __doc__)
    with threadpool_limits(1):
        fit_curves(
            paper_market(), CurveSettings(levels=3, draws=256, scoring_draws=256)
        )  # compiles
        for part in chosen:
            part()


if __name__ == "__main__":
    main()
