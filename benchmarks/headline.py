"""Whether the served plan keeps a run's headline: its range, its worst case and its interval.

python -m benchmarks.headline [--markets 60] [--first 0] [--commit COMMIT]

Each market of `marketplaces` logs 40,000 auctions, which go through `ibpa.estimate` and
`ibpa.analyse` with default settings. The plan is then served on new auctions of the true market.
Where no change is advised, the figures are those of the candidate, which a new home still gets.

The interval takes the run's assumptions as true. So it is judged only where bidders are strategic,
and against the true market with any unseen correlation put at 0, which gives the same logs.

With --commit, that version's `ibpa run` makes the plan, and its interval stands for a range.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

import ibpa_assets as ibpa
from benchmarks.against import Version, flags_for, install
from benchmarks.marketplaces import estimated, marketplace, served, true_market
from ibpa_assets.auction import Plan
from ibpa_assets.cli.common import print_table
from ibpa_assets.compute import task_runner
from ibpa_assets.synthetic import write_logs

Row = dict[str, Any]
_CLAIM = """
    SELECT action, rule, uplifts.uplift, lower, upper, lower AS low, upper AS high,
        if(recommendation.mechanism = auction_plan.mechanism, worst_uplift, (
            SELECT min(uplift) FROM stress_test WHERE mechanism = auction_plan.mechanism
        )) AS worst
    FROM recommendation, auction_plan, simulation, uplift_intervals AS uplifts
    WHERE uplifts.mechanism = auction_plan.mechanism AND baseline = today
"""


def claim(seed: int, folder: Path) -> tuple[Plan, Row]:
    _, estimate = estimated(*marketplace(seed)[1:], seed, folder)
    with warnings.catch_warnings(action="ignore"):
        analysis = ibpa.analyse(estimate, workers=1)
    plan, today = analysis.plan, analysis.comparison.today
    weighed = analysis.to_frame().set_index("mechanism").loc[plan.mechanism]
    intervals = analysis.intervals.to_frame().set_index(["mechanism", "baseline"])
    interval = intervals.loc[plan.mechanism, today]
    return plan, {
        "action": analysis.recommendation.action,
        "rule": plan.rule,
        **{key: float(interval[key]) for key in ("uplift", "lower", "upper")},
        **{key: float(weighed[f"{key}_uplift"]) for key in ("low", "high", "worst")},
    }


def older_claim(python: Path, seed: int, folder: Path) -> tuple[Plan, Row]:
    """Such a version knows no contexts."""
    _, market, traffic = marketplace(seed)
    version = Version(python, folder.parent / "ibpa-older-version" / str(seed % 2))
    version.folder.parent.mkdir(exist_ok=True)
    logs = write_logs(folder, market, traffic, seed)
    version.run([*flags_for(logs), "--pricing", traffic.pricing])
    with duckdb.connect(version.folder / "home" / "results.duckdb", read_only=True) as con:
        row = con.sql(_CLAIM).df().iloc[0].to_dict()
    return Plan.load(version.folder / "home" / "plan.ibpa"), row


def trial(seed: int, python: Path | None) -> Row:
    kind, market, traffic = marketplace(seed)
    with tempfile.TemporaryDirectory() as folder:
        make = claim if python is None else partial(older_claim, python)
        plan, row = make(seed, Path(folder))
    truth = true_market(market, traffic, seed)
    row |= {"served": served(plan, truth, traffic, seed), "as assumed": None}
    if traffic.standing:
        row["as assumed"] = row["served"]
    elif traffic.equilibrium == "bayes-nash" and not traffic.naive:
        row["as assumed"] = served(plan, truth.with_correlation(0.0), traffic, seed)
    about = {"seed": seed, "bidders": kind, "correlation": float(market.priors[0].correlation)}
    return about | {"factor": market.common_factor, "contexts": len(market.contexts or ())} | row


def summary(label: str, rows: list[Row]) -> Row:
    judged = [row for row in rows if row["as assumed"] is not None]
    errors = [abs(row["uplift"] - row["as assumed"]) for row in judged]
    covered = sum(row["lower"] <= row["as assumed"] <= row["upper"] for row in judged)
    return {
        "bidders": label,
        "markets": len(rows),
        "advised": sum(row["action"].split()[0] not in ("keep", "get") for row in rows),
        "served": float(np.median([row["served"] for row in rows])),
        "in range": sum(row["low"] <= row["served"] <= row["high"] for row in rows),
        "above worst": sum(row["served"] >= row["worst"] for row in rows),
        "width": float(np.median([row["high"] - row["low"] for row in rows])),
        "median error": float(np.median(errors)) if judged else None,
        "largest error": max(errors, default=None),
        "in interval": f"{covered} of {len(judged)}" if judged else None,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--markets", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the first market's seed")
    parser.add_argument("--commit", help="an earlier version to judge in place of this one")
    options, rows = parser.parse_args(), []
    python = install(options.commit) if options.commit else None
    seeds = range(options.first, options.first + options.markets)
    with task_runner(None, 1 if python else None) as run_tasks:
        for row in run_tasks([partial(trial, seed, python) for seed in seeds], "Markets"):
            print(json.dumps(row), flush=True)
            rows.append(row)
    kinds = dict.fromkeys(row["bidders"] for row in rows)
    table = [summary(kind, [row for row in rows if row["bidders"] == kind]) for kind in kinds]
    shares = dict.fromkeys(("served", "width", "median error", "largest error"), ".1%")
    print_table([*table, summary("all", rows)], formats=shares)


if __name__ == "__main__":
    main()
