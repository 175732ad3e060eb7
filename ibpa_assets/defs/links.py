"""Keeping the links from assets to MLflow right when MLflow is served at another address."""

from __future__ import annotations

from typing import Any

import dagster as dg

_PAGES = "/#/experiments/"  # what follows the address in each of our links


def point_links_at(instance: dg.DagsterInstance, address: str) -> None:
    """Record each asset's last materialisation again, if its links lead elsewhere.

    An asset's page shows only that event. The copy keeps its run, time and data version, so that
    the asset looks neither fresher nor changed.
    """
    entries = instance.get_latest_materialization_events(instance.get_asset_keys())
    for entry in entries.values():
        if entry is None or entry.dagster_event is None or entry.asset_materialization is None:
            continue
        made = entry.asset_materialization
        metadata = {name: _moved(value, address) for name, value in made.metadata.items()}
        if metadata != made.metadata:
            event: Any = entry.dagster_event
            data = event.event_specific_data._replace(materialization=made.with_metadata(metadata))
            copy = entry._replace(dagster_event=event._replace(event_specific_data=data))
            instance.handle_new_event(copy)


def _moved(value: dg.MetadataValue, address: str) -> dg.MetadataValue:
    if isinstance(value, dg.UrlMetadataValue) and value.url and _PAGES in value.url:
        return dg.MetadataValue.url(address + value.url[value.url.index(_PAGES) :])
    return value
