"""The parts of a market as arrays and JSON."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ibpa_assets.core.archive import Arrays, Format, Header, nest, unnest
from ibpa_assets.market.advertiser import Advertiser
from ibpa_assets.market.distribution import Distribution
from ibpa_assets.market.prior import Prior
from ibpa_assets.market.segments import Segments

_SPENDING_LIMITS = ("budget", "target_roas")


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 1 did not say where a market came from.

    Estimation gave every market both reserves and a newcomer, and a market file has no reserves.
    """
    has_reserves = len(arrays["reserves/ends"]) > 0
    return header | {"is_estimated": has_reserves and header["newcomer"]}, arrays


# Version 2 added what describes the logs, and advertisers' budgets. Version 3 added contexts, the
# common factor and drawing without replacement. Each such key is left out at its default, so a
# market without them keeps its meaning and its fingerprint.
MARKET_FORMAT = Format(
    "market", 3, {1: _from_version_1, 2: lambda header, arrays: (header, arrays)}
)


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


def pack_advertisers(
    advertisers: Sequence[Advertiser], priors: Sequence[Prior], prior_index: np.ndarray
) -> tuple[Header, Arrays]:
    """Each of the distinct `priors` is stored once. A limit that an advertiser lacks is NaN."""
    header: Header = {
        "advertisers": [advertiser.name for advertiser in advertisers],
        "priors": [[prior.name, float(prior.correlation)] for prior in priors],
    }
    arrays = {
        "prior_index": prior_index,
        "traits": np.array([(a.scale, a.quality, a.share) for a in advertisers], float),
        **nest("values", pack_distributions([m for prior in priors for m in prior.marginals])),
    }
    for limit in _SPENDING_LIMITS:
        amounts = np.array([getattr(advertiser, limit) for advertiser in advertisers], float)
        if not np.isnan(amounts).all():
            arrays[limit] = amounts
    return header, arrays


def unpack_advertisers(header: Header, arrays: Arrays) -> list[Advertiser]:
    marginals = unpack_distributions(unnest("values", arrays))
    segments = len(marginals) // len(header["priors"])
    priors = [
        Prior(marginals[number * segments : (number + 1) * segments], correlation, name)
        for number, (name, correlation) in enumerate(header["priors"])
    ]
    advertisers = []
    for row, name in enumerate(header["advertisers"]):
        scale, quality, share = arrays["traits"][row].tolist()
        limits = {
            limit: float(arrays[limit][row])
            for limit in _SPENDING_LIMITS
            if limit in arrays and not np.isnan(arrays[limit][row])
        }
        prior = priors[arrays["prior_index"][row]]
        advertisers.append(Advertiser(name, prior, scale, quality, share, **limits))
    return advertisers


def pack_distributions(distributions: Sequence[Distribution]) -> Arrays:
    pieces = [np.array([d.lower, d.upper, d.mass]) for d in distributions]
    return {
        "pieces": np.hstack([np.empty((3, 0)), *pieces]),
        "ends": np.cumsum([p.shape[1] for p in pieces], dtype=np.int64),
    }


def unpack_distributions(arrays: Arrays) -> tuple[Distribution, ...]:
    return tuple(Distribution(*p) for p in np.hsplit(arrays["pieces"], arrays["ends"])[:-1])
