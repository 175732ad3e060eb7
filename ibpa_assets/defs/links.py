"""Keeping the links from assets to MLflow right when MLflow is served at another address."""

from __future__ import annotations

import dagster as dg

_PAGES = "/#/experiments/"  # what follows the address in each of our links


def point_links_at(instance: dg.DagsterInstance, address: str) -> None:
    """Observe each asset whose links lead elsewhere. Dagster shows the newer values."""
    for key in instance.get_asset_keys():
        links = _newest_links(instance, key)
        moved = {name: address + url[url.index(_PAGES) :] for name, url in links.items()}
        if moved != links:
            metadata = {name: dg.MetadataValue.url(url) for name, url in moved.items()}
            instance.report_runless_asset_event(dg.AssetObservation(key, metadata=metadata))


def _newest_links(instance: dg.DagsterInstance, key: dg.AssetKey) -> dict[str, str]:
    records = [
        *instance.fetch_materializations(key, limit=1).records,
        *instance.fetch_observations(key, limit=1).records,
    ]
    if not records:
        return {}
    event = max(records, key=lambda record: record.timestamp).asset_event
    urls = (event.metadata if event else {}).items()
    return {
        name: value.url
        for name, value in urls
        if isinstance(value, dg.UrlMetadataValue) and value.url and _PAGES in value.url
    }
