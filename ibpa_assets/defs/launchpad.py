"""The settings as Dagster's typed run config."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dagster as dg

from ibpa_assets.defs.location import launched_settings, location_settings
from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home
from ibpa_assets.warehouse.scenarios import scenario_home

# The home belongs to the code location, and a web page must not choose a program to run.
_NOT_OFFERED = {"home", "alert_command"}
_SCALARS = {"string": str, "integer": int, "number": float, "boolean": bool}


def settings_schema(settings: Settings) -> dict[str, dg.Field]:
    """One described field for each key, with the value in `settings` as its default."""
    schemas = Settings.model_json_schema()["properties"]
    return {
        key: dg.Field(
            _config_type(key, schemas[key]),
            default_value=value,
            description=Settings.model_fields[key].description,
        )
        for key, value in _offered(settings).items()
    }


def changed_settings(settings: Settings, submitted: Mapping[str, Any]) -> dict[str, Any]:
    """The launchpad submits every key that it shows. Only those that differ were chosen there."""
    offered = _offered(settings)
    return {
        key: submitted[key] for key in offered if submitted.get(key, offered[key]) != offered[key]
    }


def refuse_unusable(shown: Settings, submitted: Mapping[str, Any]) -> None:
    """Refuse what Dagster's types let through, such as a number out of range."""
    try:
        current = location_settings()
    except InputError:
        return  # The run fails with this, which raises the alert.
    try:
        launched_settings(current, changed_settings(shown, submitted))
        if "scenario" in submitted:
            scenario_home(Home(current.home), submitted["scenario"])
    except InputError as error:
        # Dagster puts the message of an error of its own first, and buries any other.
        raise dg.DagsterInvalidConfigError(str(error), [], submitted) from None


def _offered(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json", exclude=_NOT_OFFERED)


def _config_type(key: str, schema: Mapping[str, Any]) -> Any:
    """Dagster's type for a JSON schema. `Settings` checks whatever that type cannot say."""
    if "anyOf" in schema:
        kinds = [kind for kind in schema["anyOf"] if kind.get("type") != "null"]
        inner = _config_type(key, kinds[0]) if len(kinds) == 1 else dg.Any
        return dg.Noneable(inner) if len(kinds) < len(schema["anyOf"]) else inner
    choices = schema.get("enum") or ([schema["const"]] if "const" in schema else [])
    if choices and schema.get("type") == "string":
        return dg.Enum(key, [dg.EnumValue(choice) for choice in choices])
    if schema.get("type") == "array":
        return dg.Array(_config_type(key, schema.get("items", {})))
    if isinstance(values := schema.get("additionalProperties"), dict):
        return dg.Map(str, _config_type(key, values))
    return _SCALARS.get(schema.get("type", ""), dg.Any)
