"""The robust plan on markets estimated from logs: its gain, its worst case, and lying under it.

python -m benchmarks.stress [--markets 20] [--first 0] [--workers N]

Each market has 12 to 72 segments, 2 to 8 slots and up to three kinds of advertiser. Bidders in
Bayes-Nash equilibrium write 40,000 auctions of logs, a quarter of the markets under first price.
Estimation and plans use the default settings.

The GSP markets are logged a second time by naive bidders, who bid their values. The plans fitted
to those logs are then run in the true market.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.cli.common import print_table
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import audit, simulate
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.readings import estimate_with_readings
from ibpa_assets.market import Market
from ibpa_assets.robust import build_plan, choose_hedge, hedged_plan, stress_test, stresses_for
from ibpa_assets.robust.stressed_markets import AS_ESTIMATED, READING, VALUES
from ibpa_assets.synthetic import Traffic, draw_logs, labels_of, random_market
from ibpa_assets.synthetic.auctions import as_played, draw_batches

SEGMENTS = (12, 24, 36, 48, 72)
TRUE_AUCTIONS = 100_000
LARGE_GAIN = 0.2  # above which the robust plan should keep at least half
AUDIT = {"types": 32, "draws": 4000}  # in each of a dozen scenarios; the estimate gets the default
Row = dict[str, Any]


def estimated(market: Market, traffic: Traffic, seed: int) -> tuple[Market, Market]:
    """The market as estimated from this traffic's logs, and as it is."""
    log, report = draw_logs(market, traffic, seed)
    options, labels = EstimationOptions(pricing=traffic.pricing), labels_of(market)
    clicks = fit_click_model(report, log, len(market.slot_effects))
    behaviour = judge_bidders(log, clicks, labels, options).behaviour
    estimate = estimate_with_readings(log, clicks, labels, options, 0, behaviour=behaviour)
    return estimate.market, as_played(market, traffic, next(draw_batches(market, traffic, seed)))


def true_uplifts(truth: Market, plans: dict[str, Plan]) -> dict[str, float]:
    mechanisms = {name: plan.for_market(truth) for name, plan in plans.items()}
    result = simulate(truth, mechanisms | {"today": Gsp.logged(truth)}, TRUE_AUCTIONS, seed=1)
    return {name: result.uplift(name, "today")[0] for name in plans}


def trial(seed: int) -> tuple[Row, list[Row]]:
    """One market's figures, and a row for each of its scenarios."""
    rng = np.random.default_rng(seed)
    segments, pricing = SEGMENTS[seed % len(SEGMENTS)], "first-price" if seed % 4 == 3 else "gsp"
    advertisers, kinds, slots = rng.choice([24, 160]), rng.integers(1, 4), rng.integers(2, 9)
    market = random_market(seed, segments, int(advertisers), int(kinds), int(slots))
    traffic = Traffic(40_000, "bayes-nash", 28, 500, distinct=advertisers > 100, pricing=pricing)
    believed, truth = estimated(market, traffic, seed)

    started = time.process_time()
    choice = choose_hedge(believed)
    robust = hedged_plan(believed, choice.hedge)
    seconds = time.process_time() - started
    plans = {"robust": robust, "exact": build_plan(believed, "matched")}
    test = stress_test(believed, plans)
    uplift = {(result.mechanism, result.scenario): result.uplift for result in test.results}
    by_factor = {
        name: [r.uplift for r in test.results if r.mechanism == name and r.kind == VALUES]
        for name in plans
    }
    naive = dict.fromkeys(plans)
    if (
        pricing == "gsp"
    ):  # under first price naive bidders pay all they gain, and nothing beats that
        misread, naive_truth = estimated(market, replace(traffic, equilibrium="truthful"), seed)
        refitted = {"robust": build_plan(misread), "exact": build_plan(misread, "matched")}
        naive = true_uplifts(naive_truth, refitted)
    row = {
        "seed": seed,
        "segments": segments,
        "slots": int(slots),
        "pricing": pricing,
        "plan": choice.hedge.scalar or choice.hedge.family,
        "level": choice.hedge.level,
        "safe": choice.safe,
        "exact": uplift["exact", AS_ESTIMATED],
        "robust": uplift["robust", AS_ESTIMATED],
        "kept": uplift["robust", AS_ESTIMATED] / uplift["exact", AS_ESTIMATED],
        "robust, true market": true_uplifts(truth, {"robust": robust})["robust"],
        "exact, worst factor": min(by_factor["exact"]),
        "robust, worst factor": min(by_factor["robust"]),
        "robust, worst scenario": test.worst("robust").uplift,
        "exact, naive": naive["exact"],
        "robust, naive": naive["robust"],
        "CPU seconds": seconds,
    }
    scenarios = []
    for scenario in stresses_for(believed):
        lying = audit(robust, scenario.market, **({} if scenario.name == AS_ESTIMATED else AUDIT))
        scenarios.append(
            {"scenario": "the other valuation rule" if scenario.kind == READING else scenario.name}
            | {name: uplift[name, scenario.name] for name in plans}
            | {"lying": lying.mean_gain, "revenue lost": lying.revenue_lost}
            | {"truthful": lying.truthful}
        )
    return row, scenarios


def spread_of(rows: list[Row], figure: str) -> Row:
    values = np.array([row[figure] for row in rows if row[figure] is not None])
    ends = {"least": values.min(), "median": np.median(values), "most": values.max()}
    return {"figure": figure, "markets": len(values), "below 0": int(np.sum(values < 0))} | ends


def scenario_summary(rows: list[Row], scenario: str) -> Row:
    rows = [row for row in rows if row["scenario"] == scenario]
    summary: Row = {"scenario": scenario, "markets": len(rows)}
    for figure, extreme in (("exact", min), ("robust", min), ("lying", max), ("revenue lost", max)):
        values = [row[figure] for row in rows]
        summary |= {f"{figure}, median": np.median(values), f"{figure}, worst": extreme(values)}
    return summary | {"audits failed": sum(not row["truthful"] for row in rows)}


def summarise(markets: list[Row], scenarios: list[Row]) -> None:
    for row in markets:
        row["kept, of a large gain"] = row["kept"] if row["exact"] > LARGE_GAIN else None
    figures = [key for key in markets[0] if key.startswith(("exact", "robust", "kept"))]
    table = [spread_of(markets, figure) for figure in figures]
    shares = dict.fromkeys(("least", "median", "most"), "+.1%")
    print_table(table, title="Uplift over today's auction, and the share kept", formats=shares)
    names = dict.fromkeys(row["scenario"] for row in scenarios)
    table = [scenario_summary(scenarios, name) for name in names]
    shares = {key: "+.1%" for key in table[0] if key.endswith(("median", "worst"))}
    print_table(table, title="Uplift, and the mean gain from lying, by scenario", formats=shares)
    seconds = np.median([row["CPU seconds"] for row in markets])
    print(f"Choosing and fitting the robust plan took a median of {seconds:.1f} CPU seconds.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first market's seed")
    parser.add_argument("--workers", type=int)
    options, markets, scenarios = parser.parse_args(), [], []
    seeds = range(options.first, options.first + options.markets)
    with task_runner(None, options.workers) as run_tasks:
        for row, its_scenarios in run_tasks([partial(trial, seed) for seed in seeds], "Markets"):
            print(*(f"{x:.3f}" if isinstance(x, float) else x for x in row.values()), flush=True)
            markets.append(row)
            scenarios += its_scenarios
    summarise(markets, scenarios)


if __name__ == "__main__":
    main()
