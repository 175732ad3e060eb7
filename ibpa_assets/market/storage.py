"""A market as arrays and JSON."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ibpa_assets.archive import Arrays, Format, Header, nest, unnest
from ibpa_assets.market.distribution import Counts, Distribution
from ibpa_assets.market.market import Advertiser, Market
from ibpa_assets.market.prior import Prior
from ibpa_assets.market.segments import Segments

# Version 2 added what describes the logs. Each such key is left out at its default, so version 1
# needs no change, and a market without them keeps its fingerprint.
MARKET_FORMAT = Format("market", 2, {1: lambda header, arrays: (header, arrays)})
_DESCRIBING_LOGS: dict[str, Any] = {"pricing": "gsp", "equilibrium": None, "doubt": 1.0}


def pack_segments(segments: Segments) -> Header:
    return {
        "names": list(segments.names),
        "probabilities": segments.probabilities.tolist(),
        "click_effects": segments.click_effects.tolist(),
        "attributes": [[name, list(values)] for name, values in segments.attributes.items()],
    }


def unpack_segments(header: Header) -> Segments:
    return Segments(
        tuple(header["names"]),
        np.array(header["probabilities"]),
        np.array(header["click_effects"]),
        {name: tuple(values) for name, values in header["attributes"]},
    )


def pack_market(market: Market) -> tuple[Header, Arrays]:
    header: Header = {
        "segments": pack_segments(market.segments),
        "advertisers": [a.name for a in market.everyone],
        "newcomer": market.newcomer is not None,
        "priors": [[prior.name, float(prior.correlation)] for prior in market.priors],
    }
    arrays = {
        "slot_effects": market.slot_effects,
        "prior_index": market.prior_index,
        "traits": np.array([(a.scale, a.quality, a.share) for a in market.everyone], float),
        **nest("values", _pack([m for prior in market.priors for m in prior.marginals])),
        **nest("reserves", _pack(market.reserves or ())),
        **nest("quality_spread", _pack([market.quality_spread] if market.quality_spread else [])),
    }
    for name, counts in (("bidders", market.bidders), ("slots", market.slots)):
        if counts:
            arrays[name] = np.array([counts.values, counts.probabilities])
    for key, default in _DESCRIBING_LOGS.items():
        if getattr(market, key) != default:
            header[key] = getattr(market, key)
    for number, (name, reading) in enumerate(market.readings.items()):
        reading_header, reading_arrays = pack_market(reading)
        header.setdefault("readings", []).append([name, reading_header])
        arrays |= nest(f"readings/{number}", reading_arrays)
    return header, arrays


def unpack_market(header: Header, arrays: Arrays) -> Market:
    segments = unpack_segments(header["segments"])
    values, size = _unpack(unnest("values", arrays)), len(segments)
    priors = [
        Prior(values[i * size : (i + 1) * size], correlation, name)
        for i, (name, correlation) in enumerate(header["priors"])
    ]
    rows = zip(header["advertisers"], arrays["prior_index"], arrays["traits"].tolist(), strict=True)
    advertisers = [Advertiser(name, priors[i], *traits) for name, i, traits in rows]
    newcomer = advertisers.pop() if header["newcomer"] else None
    counts: dict[str, Any] = {k: Counts(*arrays[k]) for k in ("bidders", "slots") if k in arrays}
    return Market(
        segments,
        arrays["slot_effects"],
        tuple(advertisers),
        quality_spread=next(iter(_unpack(unnest("quality_spread", arrays))), None),
        reserves=_unpack(unnest("reserves", arrays)) or None,
        newcomer=newcomer,
        readings={
            name: unpack_market(reading, unnest(f"readings/{number}", arrays))
            for number, (name, reading) in enumerate(header.get("readings", []))
        },
        **{key: header.get(key, default) for key, default in _DESCRIBING_LOGS.items()},
        **counts,
    )


def _pack(distributions: Sequence[Distribution]) -> Arrays:
    pieces = [np.array([d.lower, d.upper, d.mass]) for d in distributions]
    return {
        "pieces": np.hstack([np.empty((3, 0)), *pieces]),
        "ends": np.cumsum([p.shape[1] for p in pieces], dtype=np.int64),
    }


def _unpack(arrays: Arrays) -> tuple[Distribution, ...]:
    return tuple(Distribution(*p) for p in np.hsplit(arrays["pieces"], arrays["ends"])[:-1])
