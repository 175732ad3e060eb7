"""IBPA-matched on random populations: against scalar bids, the bound and the exact optimum."""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np

from ibpa_assets.auction import build_plan
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import Study, audit, design_mechanisms, ex_ante_bound, simulate
from ibpa_assets.pricing import CurveSettings, fit_curves
from ibpa_assets.pricing.fitting import POPULATION, curve_keys
from ibpa_assets.synthetic.markets import demo_market
from tests.markets import random_market
from tests.optimum import optimal_revenue

SCALAR = ("OPT-SB-FD", "OPT-SB-ND")
# The published rule and the bound need a curve for each prior. These cost under 0.1% of revenue.
PER_PRIOR = CurveSettings(levels=40, draws=2048, scoring_draws=16384, refinements=2)


def one_population(seed: int) -> dict:
    market = random_market(seed)
    curves = fit_curves(market, seed=seed, keys=[POPULATION])
    curves |= fit_curves(market, PER_PRIOR, seed, keys=curve_keys(market, "average"))
    study = Study(mechanisms=(*SCALAR, "IBPA", "IBPA-matched"))
    mechanisms = design_mechanisms(market, study, seed, curves=curves)
    result = simulate(market, mechanisms, 200_000, seed)
    revenue = {row["mechanism"]: row["revenue"] for row in result.metrics()}
    uplift, error = result.uplift("IBPA-matched", max(SCALAR, key=revenue.get))
    audited = audit(mechanisms["IBPA-matched"], market, types=32, draws=8000, seed=seed)
    return {
        "over the better OPT-SB": uplift,
        "its standard error": error,
        "share of IBPA": revenue["IBPA-matched"] / revenue["IBPA"],
        "share of the ex-ante bound": revenue["IBPA-matched"] / ex_ante_bound(market, curves),
        "mean gain from lying": audited.mean_gain,
        "audit failed": not audited.truthful,
    }


def one_discrete_market(seed: int) -> dict:
    market = random_market(seed, discrete=True)
    optimum = optimal_revenue(market)
    return {
        f"{menus} menus": build_plan(market, settings=CurveSettings(menus)).forecast[0] / optimum
        for menus in ("additive", "lotteries")
    }


def revenue_with_bands(bands: int) -> float:
    market = demo_market(1207, 0, ("behavior", "income"))
    return build_plan(market, settings=replace(CurveSettings(), bands=bands)).forecast[0]


def summarise(title: str, rows: list[dict]) -> None:
    print(f"{title}\n{'':30}{'least':>10}{'median':>10}{'most':>10}")
    for key in rows[0]:
        column = np.array([row[key] for row in rows])
        if column.dtype == bool:
            print(f"{key:30}{column.sum():>10} of {len(rows)} {np.flatnonzero(column)}")
        else:
            figures = "".join(f"{x:>10.2%}" for x in np.quantile(column, [0, 0.5, 1]))
            print(f"{key:30}{figures}   least at seed {column.argmin()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=200)
    parser.add_argument("--discrete", type=int, default=60)
    given, bands = parser.parse_args(), (1, 2, 4, 8, 16, 64)
    with task_runner() as run:
        rows = list(run([partial(one_population, s) for s in range(given.populations)], "Markets"))
        summarise(f"IBPA-matched on {len(rows)} populations", rows)
        below = [seed for seed, row in enumerate(rows) if row["over the better OPT-SB"] < -0.005]
        print(f"More than 0.5% below the better OPT-SB: {len(below)} {below}\n")
        rows = list(run([partial(one_discrete_market, s) for s in range(given.discrete)], "Exact"))
        summarise(f"Share of the optimal BIC revenue on {len(rows)} discrete markets", rows)
        revenues = list(run([partial(revenue_with_bands, count) for count in bands], "Bands"))
    print(f"\nRevenue lost against {bands[-1]} bands of scale times quality, 1,207 advertisers")
    for count, revenue in zip(bands[:-1], revenues, strict=False):
        print(f"{count:>4} bands {1 - revenue / revenues[-1]:>8.2%}")


if __name__ == "__main__":
    main()
