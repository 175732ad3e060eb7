"""The market: everything that a mechanism is designed for and scored on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from ibpa_assets.archive import digest
from ibpa_assets.errors import InputError
from ibpa_assets.market.distribution import Counts, Distribution
from ibpa_assets.market.prior import Prior
from ibpa_assets.market.segments import Segments


@dataclass(frozen=True, eq=False)
class Advertiser:
    """Values are `scale` times a draw from `prior`. `share` is its weight in a population."""

    name: str
    prior: Prior
    scale: float = 1.0
    quality: float = 1.0
    share: float = 1.0

    def __post_init__(self) -> None:
        for what in ("scale", "quality", "share"):
            if not 0 < getattr(self, what) < np.inf:
                raise InputError(f"advertiser {self.name!r} needs a positive {what}")


@dataclass(frozen=True, eq=False)
class Market:
    """Segments, slot effects, advertisers and who takes part.

    With `bidders`, each auction draws that many advertisers independently in proportion to their
    shares (a population), whatever the segment; one that does not want the segment values it at
    zero. Without it every advertiser bids every time (a roster). `slots` defaults to all of them.
    A bid's quality score is its advertiser's times a draw from `quality_spread`. `reserves` are
    today's per-click reserves by segment, and `newcomer` stands for advertisers not seen before.

    The last four fields describe the logs behind an estimated market. `pricing` is how today's
    auction charges, and `equilibrium` how its bidders play (None when no logs have said).
    `readings` holds the same logs as other plausible valuation rules read them, by name. `doubt`
    scales how far the values may be off: 1 when they are inferred from bids, and less as exact
    values accumulate.
    """

    segments: Segments
    slot_effects: np.ndarray
    advertisers: tuple[Advertiser, ...]
    bidders: Counts | None = None
    slots: Counts | None = None
    quality_spread: Distribution | None = None
    reserves: tuple[Distribution, ...] | None = None
    newcomer: Advertiser | None = None
    pricing: str = "gsp"
    equilibrium: str | None = None
    readings: Mapping[str, Market] = field(default_factory=dict)
    doubt: float = 1.0

    def __post_init__(self) -> None:
        effects = np.atleast_1d(np.asarray(self.slot_effects, float))
        object.__setattr__(self, "slot_effects", effects)
        object.__setattr__(self, "advertisers", tuple(self.advertisers))
        ordered = effects.size and (np.diff(effects) <= 0).all()
        if not (ordered and 0 < effects[0] <= 1 and effects[-1] >= 0):
            raise InputError("slot effects must lie between 0 and 1, start above 0 and never rise")
        if not self.advertisers or len({a.name for a in self.advertisers}) != len(self.advertisers):
            raise InputError("a market needs at least one advertiser, and each name only once")
        if any(len(prior.marginals) != len(self.segments) for prior in self.priors):
            raise InputError("each prior needs one distribution for each segment")
        if self.slots and not 1 <= self.slots.values[0] <= self.slots.values[-1] <= len(effects):
            raise InputError(f"slot counts must lie between 1 and {len(effects)}")
        if self.bidders and self.bidders.mean == 0:
            raise InputError("no auction has a bidder")
        if self.quality_spread and not self.bidders:
            raise InputError("quality scores can vary only in a market that gives bidder counts")

    @property
    def everyone(self) -> tuple[Advertiser, ...]:
        """The advertisers, and then the newcomer if there is one."""
        return self.advertisers + ((self.newcomer,) if self.newcomer else ())

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        """The distinct priors. Each needs one revenue curve."""
        distinct: dict[str, Prior] = {}
        for advertiser in self.everyone:
            distinct.setdefault(advertiser.prior.fingerprint, advertiser.prior)
        return tuple(distinct.values())

    @cached_property
    def prior_index(self) -> np.ndarray:
        """For each of `everyone`, its place in `priors`."""
        place = {prior.fingerprint: i for i, prior in enumerate(self.priors)}
        return np.array([place[a.prior.fingerprint] for a in self.everyone])

    @cached_property
    def scales(self) -> np.ndarray:
        return np.array([a.scale for a in self.everyone], float)

    @cached_property
    def qualities(self) -> np.ndarray:
        return np.array([a.quality for a in self.everyone], float)

    @cached_property
    def shares(self) -> np.ndarray:
        """For each of `advertisers`, the chance that a bid is its own."""
        shares = np.array([a.share if self.bidders else 1.0 for a in self.advertisers])
        return shares / shares.sum()

    @property
    def bidder_counts(self) -> Counts:
        return self.bidders or Counts.of({len(self.advertisers): 1.0})

    @property
    def slot_counts(self) -> Counts:
        return self.slots or Counts.of({len(self.slot_effects): 1.0})

    def with_priors(self, priors: Sequence[Prior], **changes: Any) -> Market:
        """The same market with each of `self.priors` replaced."""
        moved = [
            replace(a, prior=priors[i])
            for a, i in zip(self.everyone, self.prior_index, strict=True)
        ]
        return replace(
            self,
            advertisers=tuple(moved[: len(self.advertisers)]),
            newcomer=moved[-1] if self.newcomer else None,
            **changes,
        )

    def with_correlation(self, correlation: float) -> Market:
        return self.with_priors([replace(p, correlation=correlation) for p in self.priors])

    @cached_property
    def fingerprint(self) -> str:
        from ibpa_assets.market.storage import pack_market

        return digest(*pack_market(self))[:16]

    def save(self, path: str | PathLike[str]) -> None:
        from ibpa_assets.market.storage import MARKET_FORMAT, pack_market

        MARKET_FORMAT.write(path, *pack_market(self))

    @staticmethod
    def load(path: str | PathLike[str]) -> Market:
        """Read what `save` wrote. For a market file in TOML, use `read_market`."""
        from ibpa_assets.market.storage import MARKET_FORMAT, unpack_market

        return unpack_market(*MARKET_FORMAT.read(path))
