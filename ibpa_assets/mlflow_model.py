"""What `mlflow.pyfunc.load_model` returns for a registered plan.

Every registered model names this module as its loader, so its name is part of a stored format.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.messages import Outcome
from ibpa_assets.serving import Auctioneer

_FIRST_INEXACT = 2**53  # From here on, several whole numbers become the same float.


class PlanModel:
    """Runs one auction for each row, as `Auctioneer` does for each request."""

    def __init__(self, plan_file: str) -> None:
        self._unseeded = Auctioneer(plan_file)

    def predict(self, model_input: Any, params: Mapping[str, Any] | None = None) -> list[Outcome]:
        """With a `seed` from 0 up, each call starts that seed's draws from the beginning."""
        seed = (params or {}).get("seed", -1)
        auctioneer = self._unseeded if seed < 0 else Auctioneer(self._unseeded.plan, seed=int(seed))
        return [auctioneer.run(_request(row)) for row in model_input.to_dict("records")]


def _request(row: Mapping[str, Any]) -> dict[str, Any]:
    """Undo what a DataFrame does: gaps become NaN, and whole numbers beside them floats."""
    request = {key: _plain(value) for key, value in row.items() if not _is_gap(value)}
    if isinstance(request.get("bids"), dict):  # MLflow reads one dictionary as columns
        raise InputError("a request was given by itself", "Give a list of requests, even of one.")
    if isinstance(request.get("id"), float) and request["id"].is_integer():
        if abs(request["id"]) >= _FIRST_INEXACT:
            raise InputError(
                f"an id near {request['id']:.0f} may have lost digits in MLflow's table",
                "Give ids as text, or give every request one.",
            )
        request["id"] = int(request["id"])
    return request


def _is_gap(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _load_pyfunc(path: str) -> PlanModel:
    """MLflow's entry point, under the name that it requires."""
    return PlanModel(path)
