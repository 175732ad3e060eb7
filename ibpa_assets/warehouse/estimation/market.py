"""The market: each advertiser's prior, and who takes part."""

from __future__ import annotations

from typing import Any

import numpy as np

from ibpa_assets.core.findings import Findings
from ibpa_assets.estimation.checks import check_market
from ibpa_assets.estimation.estimate import Estimate
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.priors.advertisers import OWN_FIT
from ibpa_assets.estimation.priors.fitting import STRENGTHS
from ibpa_assets.estimation.readings import estimate_with_readings
from ibpa_assets.warehouse.estimation import arrays
from ibpa_assets.warehouse.estimation.behaviour import read_behaviour
from ibpa_assets.warehouse.sql import Connection, write_table

Row = dict[str, Any]


def write_market(
    con: Connection, options: EstimationOptions, seed: int
) -> tuple[Estimate, Findings]:
    """Estimate the market from a sample of the logs and the earlier steps' tables."""
    labels = arrays.read_labels(con)
    estimate = estimate_with_readings(
        arrays.read_sample(con, options.sample_bids, seed),
        arrays.read_click_model(con, labels),
        labels,
        options,
        seed,
        behaviour=read_behaviour(con, labels),
        pooled=arrays.read_pooled_values(con, labels) if options.priors == "pooled" else None,
        traffic=arrays.read_traffic(con, labels),
    )
    market = estimate.market
    bids = dict(con.execute("SELECT advertiser, bids FROM advertiser_summary").fetchall())
    segments = {
        "segment": market.segments.names,
        "probability": market.segments.probabilities,
        "logged_share": estimate.logged,
        "mean_reserve": [reserve.mean for reserve in market.reserves or ()],
    }
    write_table(con, "advertiser_priors", _advertiser_rows(estimate, bids))
    write_table(con, "prior_segments", _prior_rows(estimate))
    write_table(con, "market_segments", segments)
    write_table(con, "pooling_choices", _pooling_rows(estimate))
    return estimate, check_market(estimate, arrays.count_bids(con))


def _advertiser_rows(estimate: Estimate, bids: dict[str, int]) -> list[Row]:
    market = estimate.market
    return [
        {
            "advertiser": advertiser.name,
            "prior": advertiser.prior.name,
            "own_fit": advertiser.prior.name.startswith(OWN_FIT),
            "scale": advertiser.scale,
            "quality": advertiser.quality,
            "share": share,
            "bids": bids.get(advertiser.name, 0),
            "untargeted_segments": int(untargeted),
        }
        for advertiser, share, untargeted in zip(
            market.advertisers, market.shares, estimate.untargeted, strict=True
        )
    ]


def _prior_rows(estimate: Estimate) -> list[Row]:
    rates, marginals = estimate.targeting_rates, estimate.values.marginals
    return [
        {
            "prior": prior.name,
            "segment": segment,
            "bids": int(estimate.bids[p, t]),
            "wanted": rates[p, t],
            "mean_value": marginals[p][t].mean if rates[p, t] else None,
        }
        for p, prior in enumerate(estimate.priors)
        for t, segment in enumerate(estimate.market.segments.names)
    ]


def _pooling_rows(estimate: Estimate) -> list[Row]:
    if (pooling := estimate.values.pooling) is None:
        return [_choice("classes", 1)]
    classes = pooling.classes
    return [
        *(_choice("classes", k, gain, k == classes.chosen) for k, gain in classes.gains.items()),
        _choice("own_fits", len(classes.own_fits), classes.own_gain),
        *(
            _choice("class_weight_in_bids", strength, gain, strength == pooling.strength)
            for strength, gain in zip(STRENGTHS, pooling.strength_gains, strict=True)
        ),
        _choice("share_of_scale_kept", pooling.mean_kept(estimate.bids)),
    ]


def _choice(name: str, candidate: float, gain: float | None = None, chosen: bool = True) -> Row:
    return {
        "choice": name,
        # JSON has no infinity, so complete pooling is NULL.
        "candidate": float(candidate) if np.isfinite(candidate) else None,
        "held_out_gain": gain,
        "chosen": bool(chosen),
    }
