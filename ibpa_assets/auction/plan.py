"""The auction plan: all that the online auction needs, and the kernel that the simulator runs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.archive import digest
from ibpa_assets.auction import batch, explaining, storage
from ibpa_assets.auction.adapter import Adapter, Part
from ibpa_assets.auction.batch import SHOW, Auctions, Inventory, Mechanism, Outcomes
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.resampled import ResampledRule
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.compiled import lean_kernel
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Segments


class Winner(NamedTuple):
    """An ad that is shown. `bidder` is its place among the bids, and slots count from 1."""

    bidder: int
    slot: int
    price_per_click: float
    price_per_impression: float


@dataclass(frozen=True, eq=False)
class Plan:
    """Make one with `build_plan` or `Plan.load`.

    `names` lists the advertisers. If `qualities` has one entry more, that is the newcomer.
    `forecast` is the revenue and advertiser utility per auction that the curves predict, which
    only the matched and resampled rules can do.
    """

    DRAWS: ClassVar[int] = batch.DRAWS

    rule: str
    billing: str
    segments: Segments
    slot_effects: np.ndarray
    names: tuple[str, ...]
    qualities: np.ndarray
    engine: LayeredRule | ResampledRule | ScalarRule
    utility_weight: float = 0.0
    forecast: tuple[float, float] | None = None

    @cached_property
    def advertisers(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    @property
    def newcomer(self) -> int | None:
        """The index that stands for any advertiser not listed, if the plan has one."""
        return len(self.names) if len(self.qualities) > len(self.names) else None

    @cached_property
    def hash(self) -> str:
        return digest(*storage.pack_plan(self))[:16]

    def save(self, path: str | PathLike[str]) -> None:
        storage.PLAN_FORMAT.write(path, *storage.pack_plan(self))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Plan:
        return cls(**storage.read_plan(path))

    def run(self, auctions: Auctions) -> Outcomes:
        """Many auctions at once, with the chance that each ad is shown left undrawn."""
        out = Outcomes.blank(len(auctions.advertisers))
        self.engine.settle(self._stock, auctions, out, False)
        return out

    def rerun_first(self, auctions: Auctions, out: Outcomes) -> None:
        """Update `out` for the first bid of each auction, when no other bid has changed."""
        self.engine.settle(self._stock, auctions, out, True)

    def run_one(
        self,
        segment: int,
        advertisers: np.ndarray,
        values: np.ndarray,
        uniforms: np.ndarray,
        qualities: np.ndarray | None = None,
        slots: int | None = None,
    ) -> list[Winner]:
        """One auction, from `values` [bids, segments] per click and `uniforms` [bids, DRAWS]."""
        auction = self._one(segment, advertisers, values, uniforms, qualities, slots)
        out = self.run(auction)
        shown = np.flatnonzero(auction.uniforms[:, SHOW] < out.shown).tolist()
        won, prices, quality = out.slots.tolist(), out.prices.tolist(), auction.qualities.tolist()
        rates, effect = self._effects, float(self.segments.click_effects[segment])
        return [
            Winner(b, won[b], prices[b], prices[b] * rates[won[b] - 1] * effect * quality[b])
            for b in sorted(shown, key=won.__getitem__)
        ]

    def explain(
        self,
        segment: int,
        advertisers: np.ndarray,
        values: np.ndarray,
        uniforms: np.ndarray,
        qualities: np.ndarray | None = None,
        slots: int | None = None,
    ) -> list[dict[str, Any]]:
        """For each bid of `run_one`: its quantile and score, and how its price follows."""
        auction = self._one(segment, advertisers, values, uniforms, qualities, slots)
        return explaining.explain(self, auction, self.run(auction))

    def tariffs(self, advertiser: int, quality: float | None = None) -> list[dict[str, Any]]:
        """The menus that an advertiser can be offered, from the tightest to the loosest."""
        return explaining.tariffs(self, advertiser, quality or float(self.qualities[advertiser]))

    def for_market(self, market: Market) -> Mechanism:
        """This plan as it would run in another market, matched up by names.

        A segment that it lacks sells nothing, and an advertiser that it lacks is a newcomer.
        """
        segments = np.array([self.segments.index.get(name, -1) for name in market.segments.names])
        unknown = -1 if self.newcomer is None else self.newcomer
        advertisers = np.array([self.advertisers.get(a.name, unknown) for a in market.everyone])
        averaging = (segments[:, None] == np.arange(len(self.segments))).astype(float)
        return Adapter([Part(self, segments, advertisers, averaging, self._usable_slots)])

    @cached_property
    def _stock(self) -> Inventory:
        return Inventory(
            self.segments.probabilities, self.segments.click_effects, self.slot_effects
        )

    @cached_property
    def _effects(self) -> list[float]:
        return self.slot_effects.tolist()

    @cached_property
    def _usable_slots(self) -> int:
        return int(np.count_nonzero(self.slot_effects))

    def _one(
        self,
        segment: int,
        advertisers: np.ndarray,
        values: np.ndarray,
        uniforms: np.ndarray,
        qualities: np.ndarray | None,
        slots: int | None,
    ) -> Auctions:
        """Checked here, because the kernel trusts its indices."""
        advertisers = np.array(advertisers, np.int64)
        values, uniforms = np.array(values, float, order="C"), np.array(uniforms, float, order="C")
        size, width = advertisers.size, len(self.segments)
        if qualities is None:
            qualities = self.qualities.take(advertisers, mode="clip")
        qualities = np.array(qualities, float)
        shapes = advertisers.shape, values.shape, uniforms.shape, qualities.shape
        if shapes != ((size,), (size, width), (size, self.DRAWS), (size,)):
            raise InputError(f"each bid needs {width} values, {self.DRAWS} draws and one quality")
        if not 0 <= segment < width or (slots is not None and not 0 < slots <= len(self._effects)):
            raise InputError("the plan has no such segment, or not that many slots")
        floats = values.view(np.uint64), uniforms.view(np.uint64), qualities.view(np.uint64)
        if not _are_sound(advertisers, len(self.qualities), *floats):
            raise InputError(
                "advertisers must be the plan's, values and qualities finite and not negative, "
                "and draws from 0 up to 1"
            )
        whole = np.array([0, size, segment, min(slots or self._usable_slots, self._usable_slots)])
        place = whole[:2], whole[2:3], whole[3:], np.zeros(1)
        return Auctions(*place, advertisers, qualities, values, uniforms)


_MINUS_ZERO, _ONE, _INFINITY = np.array([-0.0, 1.0, np.inf]).view(np.uint64)


@lean_kernel
def _are_sound(
    advertisers: np.ndarray,
    known: int,
    values: np.ndarray,
    draws: np.ndarray,
    qualities: np.ndarray,
) -> bool:
    """Floats are compared as bits, which orders them and puts NaN and negatives past infinity."""
    sound = True
    for b in range(len(advertisers)):
        sound &= (0 <= advertisers[b] < known) & (0 < qualities[b] < _INFINITY)
        for t in range(values.shape[1]):
            sound &= (values[b, t] < _INFINITY) | (values[b, t] == _MINUS_ZERO)
        for d in range(draws.shape[1]):
            sound &= draws[b, d] < _ONE
    return sound
