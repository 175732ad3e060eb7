"""Keys of ibpa.toml as keyword arguments. Each takes effect, or the user is told that it cannot."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from ibpa_assets.analysis import options
from ibpa_assets.budgets.given import StatedBudget
from ibpa_assets.errors import InputError
from ibpa_assets.ingest import read_budgets
from ibpa_assets.interface.frames import FrameFiles
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings
from ibpa_assets.settings.loading import chosen_values, flag_settings
from ibpa_assets.settings.logs import LogSettings


def _keys_of(*kinds: Any) -> set[str]:
    return {option.name for kind in kinds for option in fields(kind)}


_OF_ESTIMATE = {*LogSettings.model_fields, *_keys_of(options.BidOptions), "preset", "memory_limit"}
OF_ANALYSIS = {"budgets", "skip", "workers", "scheduler"} | _keys_of(
    options.AuditOptions,
    options.BacktestOptions,
    options.BootstrapOptions,
    options.DoubtOptions,
    options.PacingOptions,
)
_NEEDING_LOGS = {"backtest_tolerance", "bootstrap_replicates", "log_days", "sampled_share"}
NEEDING_A_HOME = set(Settings.model_fields) - _OF_ESTIMATE - OF_ANALYSIS


def differing(settings: Settings, base: Settings) -> set[str]:
    """The keys whose values differ."""
    return {key for key in Settings.model_fields if getattr(settings, key) != getattr(base, key)}


def analysis_settings(keys: Mapping[str, Any], of_estimate: Settings | None) -> Settings:
    """An estimate's settings, or else the defaults, with `keys` in their place.

    Raises:
        InputError: If one of them would change a setting that no step after the estimate reads.
    """
    base = of_estimate or flag_settings({})
    settings = flag_settings(chosen_values(base) | dict(keys))
    for key in sorted(differing(settings, base) & set(keys)):
        if key in NEEDING_A_HOME:
            raise InputError(f"{key} needs a home", "Use `ibpa run`, or leave it out.")
        if of_estimate is not None and key not in OF_ANALYSIS:
            raise InputError(f"{key} shapes the estimate", "Give it to `ibpa.estimate`.")
        if of_estimate is None and (key in _NEEDING_LOGS or key not in {*OF_ANALYSIS, "preset"}):
            remedy = "Analyse the result of `ibpa.estimate`, or leave it out."
            raise InputError(f"{key} needs logs, and a market has none", remedy)
    return settings


def stated_budgets(
    budgets: Any, settings: Settings, currency: str | None, market: Market
) -> list[StatedBudget] | None:
    """The rows of a path, a DataFrame or an Arrow table. `currency` is that of the bids."""
    with tempfile.TemporaryDirectory(prefix="ibpa-") as folder:
        files = FrameFiles(Path(folder))
        path = flag_settings({"budgets": files.path(budgets, "the budgets")}).budgets
        assert path is not None
        try:
            rows = read_budgets(path, settings, currency, [a.name for a in market.advertisers])
        except InputError as error:
            raise files.reworded_error(error) from None
    return [row._replace(file=Path(files.names.get(path, path))) for row in rows] or None
