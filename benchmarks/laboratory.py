"""Each valuation rule's error on laboratory auctions, where people bid and values are known.

IBPA_PUBLIC_DATA=FOLDER python -m benchmarks.laboratory

The data are the private-value sessions of Turocy and Cason (2015), "Bidding in first-price and
second-price interdependent-values auctions: A laboratory experiment".
"""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ibpa_assets as ibpa
from ibpa_assets.cli.common import print_table
from ibpa_assets.estimation.rules import RULE_CHOICES
from ibpa_assets.estimation.summary import segment_values
from ibpa_assets.market import Market

FILES = {"first-price": "first_price.csv", "gsp": "second_price.csv"}


def errors(market: Market, true_values: np.ndarray) -> dict[str, float]:
    """The mean value over the true one, and the largest gap between the distribution functions."""
    grid = np.linspace(0.1, 20, 100)
    cdfs = [a.prior.marginals[0].cdf(grid / a.scale) for a in market.advertisers]
    gap = market.shares @ np.array(cdfs) - (true_values[:, None] <= grid).mean(axis=0)
    mean = segment_values(market).mean_value[0]
    return {"mean over true": mean / true_values.mean(), "largest gap": np.abs(gap).max()}


def main() -> None:
    if not (folder := os.environ.get("IBPA_PUBLIC_DATA")):
        print("Skipped: IBPA_PUBLIC_DATA does not name a folder of public data.")
        return
    warnings.simplefilter("ignore")
    rows = []
    for pricing, file in FILES.items():
        bids = pd.read_csv(Path(folder, "lab_auctions", file))
        true_values = bids.pop("true_value").to_numpy()
        for rule in RULE_CHOICES:
            try:
                market = ibpa.estimate(
                    bids, None, "good", pricing=pricing, valuation_rule=rule
                ).market
            except ibpa.InputError:  # an envy-free rule, under first price
                continue
            readings = market.readings if rule == RULE_CHOICES[0] else {}
            for name, each in {rule: market, **readings}.items():
                rows.append({"pricing": pricing, "rule": name} | errors(each, true_values))
    print_table(rows, formats={"mean over true": ".2f", "largest gap": ".2f"})


if __name__ == "__main__":
    main()
