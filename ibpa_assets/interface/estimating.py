"""`ibpa.estimate`: the steps of `ibpa run` up to the market, in a warehouse that is thrown away."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ibpa_assets.analysis import analysing
from ibpa_assets.core.findings import Findings, Remark
from ibpa_assets.errors import InputError
from ibpa_assets.ingest import load_logs
from ibpa_assets.interface.frames import FrameFiles
from ibpa_assets.interface.keys import NEEDING_A_HOME, differing, stated_budgets
from ibpa_assets.interface.result import MarketEstimate
from ibpa_assets.settings.loading import flag_settings
from ibpa_assets.warehouse import Home, open_warehouse
from ibpa_assets.warehouse.bid_logs import StoredBidLogs

# These name more logs, which only a run in a home reads. To ignore them would change the answer.
_MORE_LOGS = ("inbox", "decisions")


def estimate(
    bids: Any,
    clicks: Any = None,
    segment_by: str | Sequence[str] = (),
    *,
    context_by: str | Sequence[str] = (),
    **settings: Any,
) -> MarketEstimate:
    """Estimate a market from auction logs, exactly as `ibpa run` does.

    It needs no home, reads no ibpa.toml and leaves no file behind. Each reason to doubt the
    estimate is raised as a Python warning, and kept in the result's `warnings`.

    Args:
        bids: A row for each bid: a DataFrame, an Arrow table, a path, or a list of them.
        clicks: Impressions and clicks by advertiser and slot, in the same forms. Logs with one
            slot need none.
        segment_by: The columns whose values make up a segment.
        context_by: The columns that advertisers already know of an auction, such as its keyword.
        **settings: Keys of ibpa.toml, such as `pricing="first-price"`. Those of later steps, such
            as `budgets` (a table or a path) and `doubt`, stay with the estimate, for `analyse` and
            for its own methods. A key that needs a home, such as `schedule`, raises a warning.

    Raises:
        InputError: If the logs or the settings cannot be used. It names the row and the cause.
    """
    for key in _MORE_LOGS:
        if settings.get(key):
            raise InputError(f"{key} needs a home", "Use `ibpa run`, or leave it out.")
    budgets = settings.pop("budgets", None)
    with tempfile.TemporaryDirectory(prefix="ibpa-") as folder:
        files, home = FrameFiles(Path(folder)), Home(Path(folder, "home"))
        logs = {"bids": files.paths(bids, "bids"), "clicks": files.paths(clicks, "clicks")}
        columns = {"segment_by": _as_flag(segment_by), "context_by": _as_flag(context_by)}
        chosen = flag_settings(settings | logs | columns)
        try:
            with open_warehouse(home, chosen.memory_limit) as con:
                loaded = load_logs(con, home, chosen)
                loading = [
                    Remark(files.reworded(text), is_warning=True) for text in loaded.warnings
                ]
                run = analysing.Runner(chosen, findings=[Findings(remarks=loading)])
                basis = analysing.estimate(
                    StoredBidLogs(con), loaded.per_thousand, loaded.currency, run
                )
        except InputError as error:
            raise files.reworded_error(error) from None
    stated = (
        None if budgets is None else stated_budgets(budgets, chosen, loaded.currency, basis.market)
    )
    unused = sorted(differing(chosen, flag_settings({})) & NEEDING_A_HOME)
    idle = [f"The setting {key} has no effect outside `ibpa run`." for key in unused]
    for message in [*idle, *run.warnings]:
        warnings.warn(message, stacklevel=2)
    return MarketEstimate(basis, run, chosen, stated, loaded.currency)


def _as_flag(columns: str | Sequence[str] | None) -> str | list[str] | None:
    """None stands for a flag that was not given."""
    if columns is None:
        return None
    return (columns if isinstance(columns, str) else list(columns)) or None
