"""Bounds on each bid's value, and the paper's pooled estimate from them."""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.findings import Findings
from ibpa_assets.estimation.checks import check_pooled_values, check_value_bounds
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.values.intervals import EXACT_BIDS, IntervalCounts, count_intervals
from ibpa_assets.estimation.values.pooled import fit_segments
from ibpa_assets.estimation.values.valuation import ValueReader
from ibpa_assets.warehouse.estimation import arrays
from ibpa_assets.warehouse.estimation.behaviour import read_behaviour
from ibpa_assets.warehouse.sql import Connection, write_table
from ibpa_assets.warehouse.streaming import stream_auctions


def write_value_bounds(
    con: Connection, options: EstimationOptions, seed: int
) -> tuple[IntervalCounts, Findings]:
    """Bound every logged bid, at the tables' slot effects and quality scores."""
    labels = arrays.read_labels(con)
    qualities = arrays.read_qualities(con, labels)
    sample = qualities.fill(arrays.read_sample(con, options.sample_bids, seed))
    reader = ValueReader.of(
        sample, arrays.read_click_model(con, labels), options, read_behaviour(con, labels)
    )
    counts = count_intervals(
        reader.with_bounds(map(qualities.fill, stream_auctions(con))),
        len(labels.segments),
        on_grid=arrays.count_bids(con) > EXACT_BIDS,
        truncated=reader.truncated,
    )
    totals = counts.totals
    columns = {
        "segment": labels.segments,
        "auctions": totals.auctions,
        "repaired_share": totals.repaired / np.maximum(totals.auctions, 1),
        "bids": totals.bids,
        "exact": totals.exact,
        "bounded": totals.bids - totals.exact - totals.unbounded,
        "unbounded": totals.unbounded,
    }
    write_table(con, "value_bounds", columns)
    return counts, check_value_bounds(counts, sample, arrays.most_slots(con), reader)


def write_valuation_distributions(
    con: Connection, counts: IntervalCounts, options: EstimationOptions
) -> Findings:
    """Turnbull's estimate for each segment. `arrays.read_pooled_values` reads it back."""
    names, fits = arrays.read_labels(con).segments, fit_segments(counts, options)
    distributions = [fit.distribution for fit in fits]
    pieces = {
        "segment": np.repeat(np.array(names, object), [len(d.mass) for d in distributions]),
        "lower": np.concatenate([d.lower for d in distributions]),
        "upper": np.concatenate([d.upper for d in distributions]),
        "mass": np.concatenate([d.mass for d in distributions]),
    }
    summaries = {
        "segment": names,
        "bids": counts.totals.bids,
        "mean": [d.mean for d in distributions],
        "median": [float(d.quantile(0.5)) for d in distributions],
        "extrapolated_share": [float(fit.extrapolated) for fit in fits],
        "iterations": [fit.iterations for fit in fits],
        "converged": [fit.converged for fit in fits],
        "pooled": [fit.borrowed for fit in fits],
    }
    write_table(con, "valuation_distributions", pieces)
    write_table(con, "valuation_fits", summaries)
    return check_pooled_values(fits)
