"""Curves, mechanisms, and what each mechanism earns."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ibpa_assets.analysis.results import Curves, Designs, Hedged, Hedging, Simulation
from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.mechanisms import GSP_FD, MECHANISM_TABLE
from ibpa_assets.counterfactual.earnings import Earned, Earnings
from ibpa_assets.counterfactual.storage import load_mechanism, save_mechanism
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveTask, RevenueCurve
from ibpa_assets.robust import Hedge
from ibpa_assets.warehouse.store import Row, Store, Table, as_rows, reads, record, writes

REVENUE_CURVES = Table(
    "revenue_curves",
    """advertiser VARCHAR, caps VARCHAR, q DOUBLE, revenue DOUBLE, mlflow_run_id VARCHAR,
    curve VARCHAR""",
)
CURVE_FITS = Table(
    "curve_fits",
    """curve VARCHAR, caps VARCHAR, prior VARCHAR, advertisers BIGINT, solver VARCHAR,
    menus VARCHAR, levels BIGINT, peak_revenue DOUBLE, converged_share DOUBLE, seconds DOUBLE,
    status VARCHAR, fingerprint VARCHAR, mlflow_run_id VARCHAR""",
)
CURVE_POINTS = Table(
    "curve_points", "curve VARCHAR, caps VARCHAR, q DOUBLE, revenue DOUBLE, utility DOUBLE"
)
MECHANISMS = Table(
    "mechanisms",
    """mechanism VARCHAR, family VARCHAR, role VARCHAR, disclosure VARCHAR, rule VARCHAR,
    truthful BOOLEAN, description VARCHAR""",
)
GSP_RESERVES = Table("gsp_reserves", "segment VARCHAR, reserve_per_click DOUBLE")
_HEDGE = "level DOUBLE, spread DOUBLE, scalar VARCHAR"
_ADDED_TO_HEDGE = "fee DOUBLE, reserve DOUBLE, newcomer DOUBLE"
HEDGE = Table(
    "hedge",
    f"""mechanism_family VARCHAR, {_HEDGE}, doubt DOUBLE, safe BOOLEAN, reason VARCHAR,
    {_ADDED_TO_HEDGE}, reserve_level DOUBLE""",
)
HEDGE_CANDIDATES = Table(
    "hedge_candidates",
    f"""{_HEDGE}, uplift DOUBLE, worst_uplift DOUBLE, worst_scenario VARCHAR, largest_regret DOUBLE,
    chosen BOOLEAN, {_ADDED_TO_HEDGE}""",
)
COUNTERFACTUAL_METRICS = Table(
    "counterfactual_metrics",
    """mechanism VARCHAR, revenue DOUBLE, revenue_se DOUBLE, advertiser_welfare DOUBLE,
    advertiser_welfare_se DOUBLE, total_welfare DOUBLE, total_welfare_se DOUBLE,
    allocation_rate DOUBLE, allocation_rate_se DOUBLE, withheld_share DOUBLE, clicks DOUBLE,
    revenue_vs_gsp_fd DOUBLE, advertiser_welfare_vs_gsp_fd DOUBLE, total_welfare_vs_gsp_fd DOUBLE,
    allocation_rate_vs_gsp_fd DOUBLE, mlflow_run_id VARCHAR""",
)
UPLIFTS = Table("uplifts", "mechanism VARCHAR, baseline VARCHAR, uplift DOUBLE, uplift_se DOUBLE")
SIMULATION = Table(
    "simulation", "auctions BIGINT, equilibrium VARCHAR, slots INTEGER, today VARCHAR, seed BIGINT"
)
_OUTCOMES = "spend DOUBLE, clicks DOUBLE, utility DOUBLE"
SEGMENT_OUTCOMES = Table(
    "segment_outcomes",
    f"""mechanism VARCHAR, segment VARCHAR, {_OUTCOMES}, auctions DOUBLE, slots DOUBLE,
    filled DOUBLE""",
)
ADVERTISER_OUTCOMES = Table(
    "advertiser_outcomes", f"mechanism VARCHAR, advertiser VARCHAR, {_OUTCOMES}"
)
CURVES, _DESIGNS, _ROBUST, _RESERVES = "curves", "mechanisms", "robust.ibpa", "reserves.npz"


class TrackedFit(NamedTuple):
    """`status` is "fitted", "warm start" or "reused"."""

    task: CurveTask
    status: str
    mlflow_run_id: str


def curve_file(store: Store, key: str) -> Path:
    """These files outlive a run, so that the next one can reuse them or start from them."""
    return store.file(f"{CURVES}/{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz")


@writes(REVENUE_CURVES, CURVE_FITS, CURVE_POINTS, files=[CURVES])
def write_curves(
    store: Store, curves: Curves, market: Market, fits: Mapping[str, TrackedFit]
) -> None:
    """An advertiser's curve is that of its prior, times its scale."""
    points = [
        {"curve": key, "caps": curve.caps, "q": q, "revenue": revenue, "utility": utility}
        for key, curve in curves.by_key.items()
        for q, revenue, utility in zip(curve.q, curve.revenue, curve.utility, strict=True)
    ]
    members = [
        {"advertiser": advertiser.name, "curve": key, "scale": float(advertiser.scale)}
        for key, fit in fits.items()
        for advertiser, prior in zip(market.everyone, market.prior_index, strict=True)
        if prior == fit.task.prior_index
    ]
    store.write(CURVE_POINTS, points)
    store.write(CURVE_FITS, [_fit_row(market, fits[k], c) for k, c in curves.by_key.items()])
    scaled = """SELECT advertiser, curve, curve_points.caps, q, revenue * scale AS revenue,
            mlflow_run_id
        FROM (SELECT unnest($members, recursive := true))
        JOIN curve_points USING (curve) JOIN curve_fits USING (curve)
        ORDER BY advertiser, curve_points.caps, q"""
    store.write_query(REVENUE_CURVES, scaled, members=members)


def _fit_row(market: Market, fit: TrackedFit, curve: RevenueCurve) -> Row:
    index, members = fit.task.prior_index, market.prior_index[: len(market.advertisers)]
    return {
        "curve": fit.task.key,
        "caps": fit.task.caps,
        "prior": None if index is None else market.priors[index].name,
        "advertisers": len(members) if index is None else int((members == index).sum()),
        "solver": curve.solver,
        "menus": curve.settings.menus,
        "levels": curve.settings.levels,
        "peak_revenue": float(curve.revenue.max()),
        "converged_share": float(np.mean([row["converged"] for row in curve.convergence] or 1)),
        "seconds": curve.seconds,
        "status": fit.status,
        "fingerprint": curve.fingerprint,
        "mlflow_run_id": fit.mlflow_run_id,
    }


@reads("revenue_curves")
def read_curves(store: Store) -> Curves | None:
    curves = {}
    for row in store.rows(CURVE_FITS):
        curves[row["curve"]] = curve = RevenueCurve.load(path := curve_file(store, row["curve"]))
        if curve.fingerprint != row["fingerprint"]:
            raise InputError("the file holds another curve", file=path)
    return Curves(curves) if curves else None


@writes(MECHANISMS, files=[_DESIGNS])
def write_designs(store: Store, designs: Designs) -> None:
    described = [column for column in MECHANISMS.columns if column != "mechanism"]
    rows = []
    for name, mechanism in designs.by_name.items():
        save_mechanism(mechanism, store.file(f"{_DESIGNS}/{name}.npz"))
        rows.append({"mechanism": name} | {k: getattr(MECHANISM_TABLE[name], k) for k in described})
    store.write(MECHANISMS, rows)


@reads("mechanisms")
def read_designs(store: Store) -> Designs:
    families = {row["mechanism"]: row["family"] for row in store.rows(MECHANISMS)}
    files = {name: store.file(f"{_DESIGNS}/{name}.npz") for name in families}
    return Designs({name: load_mechanism(files[name], families[name]) for name in families})


write_reserves = as_rows(GSP_RESERVES)


@writes(HEDGE, HEDGE_CANDIDATES, files=[_ROBUST, _RESERVES])
def write_hedge(store: Store, hedging: Hedging) -> None:
    hedged, choice = hedging
    hedged.plan.save(store.file(_ROBUST))
    save_mechanism(hedged.reserves, store.file(_RESERVES))
    store.write(HEDGE, [choice.row() | {"reserve_level": hedged.reserve_level}])
    store.write(HEDGE_CANDIDATES, choice.rows())


@reads("hedge")
def read_hedge(store: Store) -> Hedge | None:
    return record(Hedge, row) if (row := store.one(HEDGE)) else None


@reads("hedge")
def read_hedged(store: Store) -> Hedged:
    row, reserves = store.one(HEDGE), load_mechanism(store.file(_RESERVES), "position")
    assert isinstance(reserves, Gsp)
    return Hedged(
        Plan.load(store.file(_ROBUST)), record(Hedge, row), reserves, row["reserve_level"]
    )


@writes(COUNTERFACTUAL_METRICS, UPLIFTS, SIMULATION, SEGMENT_OUTCOMES, ADVERTISER_OUTCOMES)
def write_simulation(store: Store, simulation: Simulation, mlflow_run_id: str) -> None:
    comparison = simulation.comparison
    earnings = Earnings.of(comparison)
    uplifts = [
        dict(zip(UPLIFTS.columns, (*pair, *earnings.uplifts.get(pair, (None, None))), strict=True))
        for pair in permutations(comparison.mechanisms, 2)
    ]
    metrics = [row | {"mlflow_run_id": mlflow_run_id} for row in comparison.metrics()]
    store.write(COUNTERFACTUAL_METRICS, metrics)
    store.write(UPLIFTS, uplifts)
    store.write(SIMULATION, [simulation.row()])
    store.write(SEGMENT_OUTCOMES, comparison.by_segment())
    store.write(ADVERTISER_OUTCOMES, comparison.by_advertiser())


@reads("counterfactual_metrics")
def read_earnings(store: Store) -> Earnings:
    metrics, uplifts = store.rows(COUNTERFACTUAL_METRICS), store.rows(UPLIFTS)
    return Earnings(
        store.one(SIMULATION).get("today", GSP_FD),
        {row["mechanism"]: record(Earned, row) for row in metrics if row["revenue"] is not None},
        {
            (row["mechanism"], row["baseline"]): (row["uplift"], row["uplift_se"] or 0.0)
            for row in uplifts
            if row["uplift"] is not None
        },
    )
