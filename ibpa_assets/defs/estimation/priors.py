"""The market: each advertiser's prior, and who takes part."""

from __future__ import annotations

from typing import Any

import numpy as np

from ibpa_assets.defs.estimation.stages import Stages
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.estimation.estimate import Estimate
from ibpa_assets.estimation.priors import STRENGTHS, Pooling

_MOST_EXTRAPOLATED = 0.05
_LEAST_SPREAD = 0.1
_MOST_SHARED = 0.15


@table_asset(
    "estimation",
    deps=["segment_probabilities", "bidder_counts", "slot_counts", "valuation_distributions"],
    tables=["advertiser_priors", "prior_segments", "market_segments", "pooling_choices"],
    warnings={
        "tops_are_seen": "Little of any prior lies above the values that the logs reveal.",
        "values_are_private": "An advertiser's values vary beyond what the publisher can predict.",
    },
)
def market(step: Step) -> None:
    """Each advertiser's scale and class, each class's values by segment, and the population of
    bidders: everything that mechanisms are designed for and simulated on."""
    estimate = Stages.of(step).estimate
    found, names = estimate.market, estimate.market.segments.names
    step.save_market(found)
    step.write("advertiser_priors", _advertiser_rows(step, estimate))
    step.write(
        "prior_segments",
        [
            {"prior": prior.name, "segment": name, "bids": int(bids[t]), "wanted": wanting[t]}
            | {"mean_value": values[t].mean if wanting[t] else None}
            for prior, values, bids, wanting in zip(
                estimate.priors,
                estimate.values.marginals,
                estimate.bids,
                estimate.wanting,
                strict=True,
            )
            for t, name in enumerate(names)
        ],
    )
    step.write(
        "market_segments",
        {
            "segment": names,
            "probability": found.segments.probabilities,
            "logged_share": estimate.logged,
            "mean_reserve": [reserve.mean for reserve in found.reserves or ()],
        },
    )
    step.write("pooling_choices", _pooling_rows(estimate))
    step.show(
        priors=len(estimate.priors),
        advertisers=len(found.advertisers),
        mean_bidders=found.bidder_counts.mean,
        fingerprint=found.fingerprint,
    )
    _check(step, estimate)
    _explain(step, estimate)


def _advertiser_rows(step: Step, estimate: Estimate) -> list[dict[str, Any]]:
    bids = dict(step.con.execute("SELECT advertiser, bids FROM advertiser_summary").fetchall())
    found = estimate.market
    return [
        {
            "advertiser": advertiser.name,
            "prior": advertiser.prior.name,
            "own_fit": advertiser.prior.name.startswith("own fit"),
            "scale": advertiser.scale,
            "quality": advertiser.quality,
            "share": share,
            "bids": bids.get(advertiser.name, 0),
            "untargeted_segments": int(untargeted),
        }
        for advertiser, share, untargeted in zip(
            found.advertisers, found.shares, estimate.untargeted, strict=True
        )
    ]


def _pooling_rows(estimate: Estimate) -> list[dict[str, Any]]:
    rows: list[tuple[str, float, float | None, bool]] = [("classes", 1.0, None, True)]
    if pooling := estimate.values.pooling:
        classes = pooling.classes
        rows = [("classes", k, gain, k == classes.chosen) for k, gain in classes.gains.items()]
        rows.append(("own_fits", len(classes.own_fits), classes.own_gain, True))
        rows += [
            ("class_weight_in_bids", strength, gain, strength == pooling.strength)
            for strength, gain in zip(STRENGTHS, pooling.strength_gains, strict=True)
        ]
        rows.append(("share_of_scale_kept", _kept(estimate, pooling), None, True))
    return [
        # JSON has no infinity, so complete pooling is NULL.
        {"choice": choice, "candidate": float(value) if np.isfinite(value) else None}
        | {"held_out_gain": gain, "chosen": bool(chosen)}
        for choice, value, gain, chosen in rows
    ]


def _check(step: Step, estimate: Estimate) -> None:
    bids, values = estimate.bids.sum(axis=1), estimate.values
    above = np.average(values.extrapolated, weights=bids)
    step.check(
        "tops_are_seen",
        above <= _MOST_EXTRAPOLATED,
        f"{above:.1%} of values lie above those that the logs reveal, and are extrapolated.",
    )
    if values.spreads is None:
        return step.check("values_are_private", True, "One prior is assumed for all advertisers.")
    spread = np.average(values.spreads, weights=bids)
    finding = f"Given advertiser and segment, log values have a deviation of {spread:.2f}."
    if spread < _LEAST_SPREAD:
        finding += (
            " A plan would price close to bids that advertisers are free to lower, so the uplift"
            ' may not last. Compare with priors = "pooled".'
        )
    return step.check("values_are_private", spread >= _LEAST_SPREAD, finding)


def _explain(step: Step, estimate: Estimate) -> None:
    stages = Stages.of(step)
    if (used := len(stages.sample.bid)) < (total := stages.bids):
        step.note(f"The market rests on a sample of auctions with {used:,} of the {total:,} bids.")
    if (empty := 1 - estimate.market.segments.probabilities @ estimate.logged) >= 0.005:
        step.note(
            f"An estimated {empty:.1%} of auctions draw no bid and so are not in the logs. "
            "Simulated figures per auction count them."
        )
    _warn_of_shared_shocks(step, estimate)
    if (pooling := estimate.values.pooling) and pooling.slope:
        step.show(held_out_slope_of_scales=pooling.slope[0], its_standard_error=pooling.slope[1])
    if pooling and (kept := _kept(estimate, pooling)) < 0.99:
        step.note(
            f"Held-out auctions bear out only {kept:.0%} of the differences between advertisers' "
            "scales, so the rest is pooled."
        )


def _kept(estimate: Estimate, pooling: Pooling) -> float:
    """The share of log scales that is kept, on average over bids."""
    return float(np.average(pooling.kept, weights=estimate.bids.sum(axis=1)))


def _warn_of_shared_shocks(step: Step, estimate: Estimate) -> None:
    if estimate.values.shared is None:
        return
    shared, error = estimate.values.shared
    bids = estimate.bids.sum(axis=0) * (shared > np.maximum(_MOST_SHARED, 3 * error))
    if (share := bids.sum() / estimate.bids.sum()) > 0.05:
        worst = (bids * shared).argmax()
        step.warn(
            f"Bids in one auction move together in segments with {share:.0%} of the bids, such as "
            f"{estimate.market.segments.names[worst]} (correlation "
            f"{min(shared[worst], 1):.2f}). Bidders there see something that the segments "
            "leave out, which the model takes for private information. If the logs have that "
            "attribute, add it to segment_by."
        )
