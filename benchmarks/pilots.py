"""How often simulated pilots err, and whether they keep the design's promises.

    python -m benchmarks.pilots [--pilots 500] [--seed 9000]

Each pilot has 3,000 requests a day for 14 days, a fifth of them on the plan, and is read daily. Its
assignment and its traffic are its own, and every tenth has a new marketplace and design. The
marketplaces are those of the tests, which the package's models have no part in.
"""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor

from ibpa_assets.cli.common import print_table
from tests.pilot.worlds import World, summary, try_pilots

_A_DESIGN = 10  # pilots
CASES = {
    "contexts": ({}, "context"),
    "few contexts that drift": ({"contexts": 50, "drift": 0.2, "uneven": 1.0}, None),
    "blocks of time": ({"hourly": 0.2}, "time"),
    "requests": ({}, "request"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pilots", type=int, default=500)
    parser.add_argument("--seed", type=int, default=9000)
    options, rows = parser.parse_args(), []
    seeds = range(options.seed, options.seed + options.pilots // _A_DESIGN)
    with ProcessPoolExecutor() as pool:
        for name, (world, by) in CASES.items():
            runs = [pool.submit(try_pilots, World(s, **world), by, _A_DESIGN) for s in seeds]
            rows.append({"pilots of": name} | summary([r for run in runs for r in run.result()]))
    print_table(rows, formats=dict.fromkeys(list(rows[0])[1:], ".1%"))


if __name__ == "__main__":
    main()
