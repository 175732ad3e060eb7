"""Estimated uplifts against true ones on random markets, and how often the intervals cover them.

python -m benchmarks.recovery [--markets 48] [--replicates 20] [--first 0]

Half of the markets play each equilibrium, and logs have 2,000, 10,000 or 50,000 auctions. Each log
is estimated under the valuation rule that matches its bidders, and again under `intervals`.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ibpa_assets.cli.common import print_table
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import Study, compare
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.quality_adjustment import fit_click_model
from ibpa_assets.evidence.bootstrap import bootstrap
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.synthetic import Traffic, draw_logs, labels_of, random_market

SIZES = (2_000, 10_000, 50_000)
MECHANISM, BASELINES = "IBPA-matched", ("GSP-logged", "GSP-tuned")


def trial(seed: int, replicates: int) -> list[dict[str, Any]]:
    played, auctions = ("highest", "lowest")[seed % 2], SIZES[seed % 3]
    market = random_market(seed, kinds=1 + seed // 6 % 3)
    log, report = draw_logs(market, Traffic(auctions, played, days=28, impressions=500), seed)
    coarse = replace(Study.coarse(), mechanisms=(MECHANISM, *BASELINES), equilibrium=played)
    # The truth and the estimate get the same curve settings, so that only estimation differs.
    study = replace(coarse, auctions=500_000)
    settings = EstimationOptions(valuation_rule=played)
    clicks = fit_click_model(report, log, len(market.slot_effects))
    case = EstimationInputs(log, clicks, labels_of(market), settings, coarse)
    estimate = case.estimate()
    case = replace(case, pooling=estimate.values.pooling, seed=seed)
    truth, found = compare(market, study, seed), compare(estimate.market, study, seed + 1)
    assumed = replace(coarse, equilibrium="highest")
    mismatched = replace(case, options=EstimationOptions(), study=assumed).compare()
    spread = bootstrap(case, report, replicates) if replicates else None
    rows = []
    for baseline in BASELINES:
        real, ours, other = (c.uplift(MECHANISM, baseline)[0] for c in (truth, found, mismatched))
        lower, upper, _ = (spread and spread.interval(MECHANISM, baseline, ours)) or (np.nan,) * 3
        rows.append(
            {"seed": seed, "baseline": baseline, "auctions": auctions, "played": played}
            | {"true": real, "error": ours - real, "intervals error": other - real}
            | {"half-width": (upper - lower) / 2, "covered": bool(lower <= real <= upper)}
        )
    return rows


def summary(rows: list[dict[str, Any]], **chosen: Any) -> dict[str, Any]:
    rows = [row for row in rows if chosen.items() <= row.items()]
    column = {key: 100 * np.array([row[key] for row in rows]) for key in list(rows[0])[4:]}
    return {
        "over": chosen["baseline"],
        "logs": str(chosen.get("auctions", chosen.get("played", "all"))),
        "markets": len(rows),
        "true": np.median(column["true"]),
        "median error": np.median(np.abs(column["error"])),
        "worst": np.abs(column["error"]).max(),
        "bias": column["error"].mean(),
        "half-width": np.median(column["half-width"]),
        "covered %": column["covered"].mean(),
        "intervals bias": column["intervals error"].mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=48)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first market's seed")
    parser.add_argument("--workers", type=int)
    options, started = parser.parse_args(), time.perf_counter()
    seeds = range(options.first, options.first + options.markets)
    with task_runner(None, options.workers) as run_tasks:
        trials = run_tasks([partial(trial, seed, options.replicates) for seed in seeds], "Markets")
        rows = [row for result in trials for row in result]
    cuts = [{key: x} for key in ("auctions", "played") for x in sorted({r[key] for r in rows})]
    table = [summary(rows, baseline=name, **cut) for name in BASELINES for cut in [{}, *cuts]]
    title = f"Uplift of {MECHANISM} in points ({time.perf_counter() - started:.0f} s)"
    print_table(table, title=title, formats=dict.fromkeys(list(table[0])[3:], ".2f"))
    print("Targets: a median error under 3 points, and 85% to 95% of 90% intervals covering.")


if __name__ == "__main__":
    main()
