"""The requests that today's auction ran on the server, as an ordinary log of bids."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ibpa_assets.auction import Plan
from ibpa_assets.auction.plan import in_context
from ibpa_assets.core.archive import digest
from ibpa_assets.core.text import name_parts
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.index import Index, cached_at
from ibpa_assets.ingest.decisions.sample import read_every_request
from ibpa_assets.ingest.discovery import file_stamp
from ibpa_assets.settings import Settings

_ROWS_AT_ONCE = 100_000
_NUMBERS = ("bid", "quality", "reserve", "slots")


def with_shadow_bids(
    index: Index,
    decisions: np.ndarray,
    plans: Mapping[int, Plan],
    settings: Settings,
    per_thousand: bool,
) -> Settings:
    """Settings whose bids are those of these decisions. Each log becomes a Parquet file, once."""
    assert index.cache is not None
    newest = plans[decisions["plan"][-1]]
    segment_by = tuple(newest.segments.attributes) or ("segment",)
    context_by = settings.context_by or ("context",) * bool(np.any(decisions["context"] >= 0))
    names = ["auction_id", "advertiser", "ad", *segment_by, *context_by]
    schema = pa.schema(
        [*((name, pa.string()) for name in names), ("time", pa.timestamp("ms", "UTC"))]
        + [(name, pa.float64()) for name in _NUMBERS]
    )
    files = []
    for file in np.unique(decisions["file"]):
        own, source = decisions[decisions["file"] == file], index.files[file]
        key = digest({"stamp": file_stamp(source), "names": names}, {"lines": own["line"]})
        files.append(path := cached_at(index.cache, source, "bids").with_suffix(".parquet"))
        if not path.exists() or pq.read_schema(path).metadata[b"key"] != key.encode():
            rows, keyed = _rows(index, own, plans, context_by), schema.with_metadata({"key": key})
            with pq.ParquetWriter(draft := path.with_suffix(".tmp"), keyed) as writer:
                while some := list(islice(rows, _ROWS_AT_ONCE)):
                    writer.write_table(
                        pa.table([*map(list, zip(*some, strict=True))], schema=keyed)
                    )
            draft.replace(path)
    unit = "whole per thousand" if per_thousand else "whole per click"
    of_clicks = {
        name if "." in name else f"clicks.{name}": theirs
        for name, theirs in settings.columns.items()
        if name.startswith("clicks.") or name in ("advertiser", "slot", "impressions", "clicks")
    }
    return settings.model_copy(
        update={
            "bids": tuple(files),
            "segment_by": segment_by,
            "context_by": context_by,
            "columns": of_clicks if settings.clicks else {},
            "units": settings.units | {"bid": unit, "reserve": unit},
            "currency": newest.currency or settings.currency,
            "header": (),
            "where": (),
            "micros": False,
        }
    )


def _rows(
    index: Index, decisions: np.ndarray, plans: Mapping[int, Plan], context_by: tuple[str, ...]
) -> Iterator[tuple[Any, ...]]:
    """One for each positive bid in the segment on sale."""
    for decision, (request, segment, entrants, _), plan in read_every_request(
        index, decisions, plans
    ):
        context = name_parts(request.context, len(context_by)) if request.context else None
        if context is None and request.context:
            cause = f"context {request.context[:80]!r} has not a part for each of context_by"
            raise InputError(cause, "", index.files[decision["file"]], int(decision["line"]))
        attributes = [values[segment] for values in plan.segments.attributes.values()]
        where = *(attributes or [request.segment]), *(context or [""] * len(context_by))
        auction = f"{index.names['run'][decision['run']]}-{decision['count']}-{decision['time']}"
        time = datetime.fromtimestamp(decision["time"], UTC)
        engine: Any = in_context(plan, request.context)[0].engine
        reserve = max(request.reserve or 0.0, engine.reserves[segment])
        given, slots = entrants.qualities, request.slots or np.count_nonzero(plan.slot_effects)
        qualities = plan.qualities[entrants.advertisers] if given is None else given
        for place, bid in enumerate(entrants.values[:, segment].tolist()):
            if bid > 0:
                who = entrants.names[place], request.bids[place].ad if request.bids else None
                yield auction, *who, *where, time, bid, qualities[place], reserve, float(slots)
