"""Writing a plan as an MLflow model, which `ibpa_assets.mlflow_model` loads."""

from __future__ import annotations

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

# Stored in every registered model, so that module can never be renamed.
LOADER = "ibpa_assets.mlflow_model"
UNSEEDED = -1
_EXAMPLE_BIDS = 2
_OPTIONAL_FIELDS = ("id", "slots", "explain", "reserve", "context", "value_level")
_OPTIONAL_RESULTS = ("currency", "newcomers", "unseen_context", "mechanism", "explanation")


def save_plan_model(plan_file: Path, folder: Path) -> None:
    """Write the model into `folder`: the plan's own file, a signature and an example."""
    from mlflow import pyfunc

    python = f"python={platform.python_version()}"
    # Not ibpa itself: MLflow would install whatever a public index has under that name.
    requirements = [f"mlflow=={version('mlflow')}"]
    pyfunc.save_model(
        str(folder),
        loader_module=LOADER,
        data_path=str(plan_file),
        signature=_signature(),
        input_example=_example(plan_file),
        metadata={"ibpa_version": version("ibpa")},
        conda_env={"name": "ibpa", "dependencies": [python, "pip", {"pip": requirements}]},
    )


def _signature() -> Any:
    """A row is one request or outcome. Keys that differ from bid to bid cannot be typed."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, Array, ColSpec, ParamSchema, ParamSpec, Schema

    request: list[Any] = [
        ColSpec("string", "segment"),
        ColSpec(AnyType(), "bids"),
        *(ColSpec(AnyType(), name, required=False) for name in _OPTIONAL_FIELDS),
    ]
    outcome: list[Any] = [
        ColSpec(AnyType(), "id"),
        ColSpec(Array(AnyType()), "winners"),
        ColSpec("string", "plan"),
        ColSpec("string", "nonce"),
        *(ColSpec(AnyType(), name, required=False) for name in _OPTIONAL_RESULTS),
    ]
    seed = ParamSchema([ParamSpec("seed", "long", UNSEEDED)])
    return ModelSignature(Schema(request), Schema(outcome), seed)


def _example(plan_file: Path) -> Any:
    import pandas as pd

    from ibpa_assets.auction import Plan

    plan = Plan.load(plan_file)
    names = plan.names[:_EXAMPLE_BIDS] or ("newcomer",)
    bids = [{"advertiser": name, "base": 1.0} for name in names]
    request = {"segment": plan.segments.names[0], "bids": bids}
    if plan.contexts is not None and plan.contexts.names:
        request["context"] = plan.contexts.names[0]
    return pd.DataFrame([request])
