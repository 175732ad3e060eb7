"""Estimated uplifts against true ones on random markets, and how often the intervals cover them.

python -m benchmarks.recovery [--bidders strategic] [--markets 60] [--replicates 20] [--first 0]

Every log has 40,000 auctions, and is estimated with the default settings and its pricing rule.

strategic     Bayes-Nash bidders under both pricings, with 1 to 8 slots, 6 to 24 segments, reserves
              and unequal advertisers. In a third of the markets, all or half of the bids stand.
envy-free     Bidders in GSP's highest envy-free equilibrium.
unidentified  Naive and noisy bidders, and a mix. Logs cannot tell them from strategic ones, so the
              question is whether the truth lies in the range over the valuation rules.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ibpa_assets.auction.mechanisms import IBPA_MATCHED, today_name
from ibpa_assets.cli.common import print_table
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import Study, compare, design_mechanisms, simulate
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.replay import replay
from ibpa_assets.estimation.rules import BIDS, VALUATION_RULES
from ibpa_assets.evidence.bootstrap import bootstrap
from ibpa_assets.evidence.inputs import EstimationInputs, revenues_of
from ibpa_assets.market import Distribution, Market
from ibpa_assets.synthetic import Traffic, draw_logs, labels_of, random_market
from ibpa_assets.synthetic.auctions import as_played, draw_batches
from ibpa_assets.synthetic.markets import with_anonymous_values

STUDY = Study(mechanisms=(IBPA_MATCHED,))
TRUE_AUCTIONS = 400_000
UNIDENTIFIED = {"naive": {"naive": 1.0}, "noisy": {"noise": 0.2}, "half naive": {"naive": 0.5}}
Row = dict[str, Any]


def scenario(bidders: str, seed: int) -> tuple[str, Market, Traffic]:
    """A label, a market and its traffic. Each feature cycles with the seed at its own period."""
    rng = np.random.default_rng(seed)
    pricing = ("gsp", "first-price")[seed % 2] if bidders != "envy-free" else "gsp"
    standing = (1.0, 1.0, 0.5)[seed // 6 % 3] if bidders == "strategic" and seed % 3 == 2 else 0.0
    advertisers = int(rng.choice([300, 1200] if standing else [24, 160]))
    segments, kinds = int(rng.choice([6, 12, 24])), int(rng.integers(1, 4))
    slots = 1 + seed // 2 % 8 if bidders == "strategic" else int(rng.integers(2, 9))
    market = random_market(seed, segments, advertisers, kinds, slots)
    market = replace(
        market, reserves=(Distribution.points([rng.choice([0, 0.25, 0.5])]),) * segments
    )
    if standing:
        market = with_anonymous_values(market, float(rng.choice([0.0, 0.35, 0.7])))
    traffic = Traffic(40_000, "bayes-nash", 28, 500, pricing=pricing)
    if bidders == "envy-free":
        return bidders, market, replace(traffic, equilibrium="highest")
    if bidders == "unidentified":
        label = list(UNIDENTIFIED)[seed // 2 % 3]
        return label, market, replace(traffic, **UNIDENTIFIED[label])
    label = {0.0: "fresh", 0.5: "mixed", 1.0: "standing"}[standing]
    return label, market, replace(traffic, standing=standing)


def true_market(market: Market, traffic: Traffic, seed: int) -> Market:
    """With what its bidders pay measured on far more auctions than the log has."""
    batches = draw_batches(market, replace(traffic, auctions=TRUE_AUCTIONS), seed)
    played = [as_played(market, traffic, batch) for batch in batches]
    return replace(played[0], price_factor=float(np.mean([m.price_factor for m in played])))


def trial(bidders: str, seed: int, replicates: int) -> Row:
    """Uplifts are those of IBPA-matched over today's auction. The truth is the same comparison on
    the market that the logs were drawn from, with other random numbers."""
    label, market, traffic = scenario(bidders, seed)
    log, report = draw_logs(market, traffic, seed)
    truth = true_market(market, traffic, seed)
    today, options = today_name(truth), EstimationOptions(pricing=traffic.pricing)
    clicks, labels = fit_click_model(report, log, len(market.slot_effects)), labels_of(market)
    behaviour = judge_bidders(log, clicks, labels, options).behaviour
    coarse = replace(Study.coarse(), mechanisms=STUDY.mechanisms)
    inputs = EstimationInputs(log, clicks, labels, options, coarse, behaviour)
    estimate = inputs.estimate()
    inputs = replace(inputs, pooling=estimate.values.pooling)

    mechanisms = design_mechanisms(estimate.market, STUDY)
    comparison = simulate(estimate.market, mechanisms, STUDY.auctions)
    uplift, simulation_error = comparison.uplift(IBPA_MATCHED, today)
    true_uplift, _ = compare(truth, STUDY, seed + 1).uplift(IBPA_MATCHED, today)
    lower = upper = np.nan
    if replicates:
        halves = bootstrap(inputs, report, mechanisms, replicates)
        lower, upper, _ = halves.interval(IBPA_MATCHED, today, uplift, simulation_error)
    if bidders == "unidentified":
        as_bids = replace(inputs, behaviour=replace(behaviour, rule=VALUATION_RULES[BIDS]))
        other, _ = as_bids.compare().uplift(IBPA_MATCHED, today)
        lower = min(lower, (1 + other) * (1 + lower) / (1 + uplift) - 1)
    logged_revenue = replay(log, market.slot_effects, traffic.pricing).spend.sum() / len(log)
    logged_share = estimate.market.segments.probabilities @ estimate.logged
    measured = np.nan if behaviour.correlation is None else behaviour.correlation
    return {
        "seed": seed,
        "bidders": label,
        "pricing": traffic.pricing,
        "rule": behaviour.rule.name,
        "slots": len(market.slot_effects),
        "true": true_uplift,
        "error": uplift - true_uplift,
        "half-width": (upper - lower) / 2,
        "covered": bool(lower <= true_uplift <= upper),
        "today": revenues_of(comparison)[today] / logged_share / logged_revenue - 1,
        "correlation": measured - market.priors[0].correlation,
    }


def summary(rows: list[Row], **chosen: str) -> Row:
    rows = [row for row in rows if chosen.items() <= row.items()]

    def points(key: str) -> np.ndarray:
        return 100 * np.array([row[key] for row in rows], float)

    errors, correlations = np.abs(points("error")), np.abs(points("correlation")) / 100
    return {
        "logs": ", ".join(chosen.values()) or "all",
        "markets": len(rows),
        "true": np.median(points("true")),
        "median error": np.median(errors),
        "within 3, %": 100 * np.mean(errors <= 3),
        "worst": errors.max(),
        "bias": points("error").mean(),
        "half-width": np.median(points("half-width")),
        "covered, %": points("covered").mean(),
        "worst today, %": np.abs(points("today")).max(),
        "worst correlation": max(correlations[np.isfinite(correlations)], default=np.nan),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = ("strategic", "envy-free", "unidentified")
    parser.add_argument("--bidders", choices=kinds, default=kinds[0])
    parser.add_argument("--markets", type=int, default=60)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first market's seed")
    parser.add_argument("--workers", type=int)
    options, started, rows = parser.parse_args(), time.perf_counter(), []
    seeds = range(options.first, options.first + options.markets)
    trials = [partial(trial, options.bidders, seed, options.replicates) for seed in seeds]
    with task_runner(None, options.workers) as run_tasks:
        for row in run_tasks(trials, "Markets"):
            print(*(f"{x:.4f}" if isinstance(x, float) else x for x in row.values()), flush=True)
            rows.append(row)
    cuts = [{key: x} for key in ("bidders", "pricing") for x in sorted({r[key] for r in rows})]
    table = [summary(rows, **cut) for cut in [{}, *cuts]]
    title = f"Uplift of {IBPA_MATCHED} in points ({time.perf_counter() - started:.0f} s)"
    print_table(table, title=title, formats=dict.fromkeys(list(table[0])[2:], ".2f"))


if __name__ == "__main__":
    main()
