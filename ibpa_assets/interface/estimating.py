"""`ibpa.estimate`: the steps of `ibpa run` up to the market, in a warehouse that is thrown away."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ibpa_assets.core.findings import Findings
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.checks import BLOCKING
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.ingest import load_logs
from ibpa_assets.interface.frames import FrameFiles
from ibpa_assets.interface.result import MarketEstimate
from ibpa_assets.settings import Settings
from ibpa_assets.settings.loading import flag_settings
from ibpa_assets.settings.study import study_of
from ibpa_assets.warehouse import Connection, Home, open_warehouse
from ibpa_assets.warehouse.estimation import arrays
from ibpa_assets.warehouse.estimation.behaviour import read_behaviour, write_bidding_behaviour
from ibpa_assets.warehouse.estimation.clicks import write_quality_scores, write_slot_effects
from ibpa_assets.warehouse.estimation.market import write_market
from ibpa_assets.warehouse.estimation.summaries import (
    write_bid_summary,
    write_segment_probabilities,
)
from ibpa_assets.warehouse.estimation.values import (
    write_valuation_distributions,
    write_value_bounds,
)

# These name more logs, which only a run in a home reads. To ignore them would change the answer.
_NEEDING_A_HOME = ("inbox", "decisions")


def estimate(
    bids: Any, clicks: Any = None, segment_by: str | Sequence[str] = (), **settings: Any
) -> MarketEstimate:
    """Estimate a market from auction logs, exactly as `ibpa run` does.

    It needs no home, reads no ibpa.toml and leaves no file behind. Each reason to doubt the
    estimate is raised as a Python warning, and kept in the result's `warnings`.

    Args:
        bids: A row for each bid: a DataFrame, an Arrow table, a path, or a list of them.
        clicks: Impressions and clicks by advertiser and slot, in the same forms. Logs with one
            slot need none.
        segment_by: The columns whose values make up a segment.
        **settings: Any key of ibpa.toml, such as `pricing="first-price"`. Keys on where and
            when to run, such as `home` and `workers`, have no effect.

    Raises:
        InputError: If the logs or the settings cannot be used. It names the row and the cause.
    """
    for key in _NEEDING_A_HOME:
        if settings.get(key):
            raise InputError(f"{key} needs a home", "Use `ibpa run`, or leave it out.")
    with tempfile.TemporaryDirectory(prefix="ibpa-") as folder:
        files, home = FrameFiles(Path(folder)), Home(Path(folder, "home"))
        logs = {"bids": files.paths(bids, "bids"), "clicks": files.paths(clicks, "clicks")}
        columns = segment_by if isinstance(segment_by, str) else list(segment_by or ())
        chosen = flag_settings(settings | logs | {"segment_by": columns or None})
        try:
            with open_warehouse(home, chosen.memory_limit) as con:
                loading = Findings()
                for warning in load_logs(con, home, chosen).warnings:
                    loading.warn(files.reworded(warning))
                result = _estimate_loaded(con, chosen, loading)
        except InputError as error:
            raise files.reworded_error(error) from None
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def _estimate_loaded(con: Connection, settings: Settings, loading: Findings) -> MarketEstimate:
    """The steps that the assets take, in their order."""
    options, seed, findings = settings.estimation_options, settings.seed, [loading]

    def keep(step: Findings) -> None:
        for name, verdict in step.verdicts.items():
            if name in BLOCKING and not verdict.passed:
                raise RuntimeError(f"The estimate failed its check {name!r}. {verdict.message}")
        findings.append(step)

    keep(write_bid_summary(con))
    keep(write_segment_probabilities(con))
    keep(write_slot_effects(con, options, seed))
    keep(write_quality_scores(con, options, seed))
    keep(write_bidding_behaviour(con, options, seed))
    counts, on_bounds = write_value_bounds(con, options, seed)
    keep(on_bounds)
    keep(write_valuation_distributions(con, counts, options))
    estimated, on_market = write_market(con, options, seed)
    keep(on_market)

    labels = arrays.read_labels(con)
    inputs = EstimationInputs(
        arrays.read_sample(con, options.sample_bids, seed),
        arrays.read_click_model(con, labels),
        labels,
        options,
        study_of(settings),
        read_behaviour(con, labels),
        pooling=estimated.values.pooling,
        slots=settings.slots,
        seed=seed,
    )
    return MarketEstimate(
        market=estimated.market,
        warnings=[message for step in findings for message in step.warnings],
        notes=[message for step in findings for message in step.notes],
        settings=settings,
        inputs=inputs,
        report=arrays.read_clicks(con),
        totals=counts.totals,
    )
