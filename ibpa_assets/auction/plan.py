"""The auction plan: all that the online auction needs, and the kernel that the simulator runs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction import batch
from ibpa_assets.auction.adapter import Adapter, Part
from ibpa_assets.auction.batch import SHOW, Auctions, Inventory, Mechanism, Outcomes
from ibpa_assets.auction.explaining import Explanation, loosest_menu, price_lists
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.single import checked_auction
from ibpa_assets.auction.storage import PLAN_FORMAT, Engine, pack_engine, unpack_engine
from ibpa_assets.core.archive import Arrays, Header, digest
from ibpa_assets.core.display import Displayed
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Segments
from ibpa_assets.market.storage import pack_segments, unpack_segments

if TYPE_CHECKING:
    import pandas as pd


class Winner(NamedTuple):
    """An ad that is shown. `bidder` is its place among the bids, and slots count from 1."""

    bidder: int
    slot: int
    price_per_click: float
    price_per_impression: float


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Displayed):
    """An auction that is ready to run. Make one with `build_plan` or `Plan.load`.

    Attributes:
        rule: "matched", "published", "resampled" or "scalar".
        billing: "proportional" or "flat".
        names: The advertisers, in the order of their indices.
        qualities: Their quality scores. If there is one more, that is the newcomer's.
        engine: The tables and the kernel that settle auctions.
        utility_weight: The weight that the menus give to advertiser utility, beside revenue.
        forecast: The revenue and advertiser utility per auction that the curves predict. Only the
            matched and resampled rules have one.
    """

    DRAWS: ClassVar[int] = batch.DRAWS

    rule: str
    billing: str
    segments: Segments
    slot_effects: np.ndarray
    names: tuple[str, ...]
    qualities: np.ndarray
    engine: Engine
    utility_weight: float = 0.0
    forecast: Forecast | None = None

    @cached_property
    def advertisers(self) -> dict[str, int]:
        """Each advertiser's index, by name."""
        return {name: index for index, name in enumerate(self.names)}

    @property
    def newcomer(self) -> int | None:
        """The index that stands for any advertiser not listed, if the plan has one."""
        return len(self.names) if len(self.qualities) > len(self.names) else None

    @cached_property
    def hash(self) -> str:
        """Names the plan's whole content."""
        return digest(*self._packed())[:16]

    def save(self, path: str | PathLike[str]) -> None:
        PLAN_FORMAT.write(path, *self._packed())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Plan:
        header, arrays = PLAN_FORMAT.read(path)
        try:
            return cls(
                rule=header["rule"],
                billing=header["billing"],
                segments=unpack_segments(header["segments"]),
                slot_effects=arrays["slot_effects"],
                names=tuple(header["advertisers"]),
                qualities=arrays["qualities"],
                engine=unpack_engine(header, arrays),
                utility_weight=header["utility_weight"],
                forecast=header["forecast"] and Forecast(*header["forecast"]),
            )
        except (KeyError, TypeError) as error:
            raise InputError("the file is no complete plan", "Make it again.", path) from error

    def run(self, auctions: Auctions) -> Outcomes:
        """Many auctions at once, with the chance that each ad is shown left undrawn."""
        outcomes = Outcomes.blank(len(auctions.advertisers))
        self.engine.settle(self._inventory, auctions, outcomes, False)
        return outcomes

    def rerun_first(self, auctions: Auctions, out: Outcomes) -> None:
        """Update `out` for the first bid of each auction, when no other bid has changed."""
        self.engine.settle(self._inventory, auctions, out, True)

    def run_one(
        self,
        segment: int,
        advertisers: np.ndarray,
        values: np.ndarray,
        uniforms: np.ndarray,
        qualities: np.ndarray | None = None,
        slots: int | None = None,
    ) -> list[Winner]:
        """The ads that one auction shows, from the top slot down.

        Args:
            segment: The index of the segment on sale.
            advertisers: Each bid's advertiser, as an index. Shape [bids].
            values: Each bid's money per click in every segment. Shape [bids, segments].
            uniforms: Random numbers from 0 up to 1. Shape [bids, DRAWS].
            qualities: Each bid's quality score, if not the plan's own for its advertiser.
            slots: How many slots are on sale, if not all.
        """
        auction = self._one(segment, advertisers, values, uniforms, qualities, slots)
        outcomes = self.run(auction)
        shown = np.flatnonzero(auction.uniforms[:, SHOW] < outcomes.shown).tolist()
        # Plain lists, since reading a few numbers from arrays would cost more than the auction.
        slot_of, prices = outcomes.slots.tolist(), outcomes.prices.tolist()
        quality_of = auction.qualities.tolist()
        click_effect = float(self.segments.click_effects[segment])
        winners = []
        for bid in sorted(shown, key=slot_of.__getitem__):
            slot, price = slot_of[bid], prices[bid]
            per_impression = price * self._effects[slot - 1] * click_effect * quality_of[bid]
            winners.append(Winner(bid, slot, price, per_impression))
        return winners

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
        outcomes = self.run(auction)
        return Explanation(
            self.engine, self.segments, self.slot_effects, auction, outcomes
        ).by_bid()

    def tariffs(self, advertiser: int, quality: float | None = None) -> list[dict[str, Any]]:
        """The menus that an advertiser can be offered, from the tightest to the loosest."""
        quality = quality or float(self.qualities[advertiser])
        return price_lists(self.engine, self.segments, advertiser, quality)

    def heading(self) -> str:
        lines = [
            f"Plan {self.hash}: the {self.rule} rule, with {self.billing} billing",
            f"Advertisers: {len(self.names):,}. Segments: {len(self.segments):,}."
            f" Slots: {self._usable_slots}.",
        ]
        if self.forecast:
            revenue, utility = self.forecast
            lines.append(f"Forecast per auction: revenue {revenue:.4g}, utility {utility:.4g}.")
        return "\n".join(lines)

    def to_frame(self) -> pd.DataFrame:
        """A row for each advertiser: its quality score, and its menus in brief.

        `entry_fee` (per impression) and `lowest_price` (per click) are those of its loosest menu,
        which it is offered when it has no rival. Both are missing where a menu lists options.
        `tariffs` gives every menu in full.
        """
        import pandas as pd

        rows = []
        for advertiser, name in enumerate(self.names):
            quality = float(self.qualities[advertiser])
            levels, loosest = loosest_menu(self.engine, self.segments, advertiser, quality)
            rows.append(
                {
                    "advertiser": name,
                    "quality": quality,
                    "menus": levels,
                    "entry_fee": loosest.get("entry_fee", np.nan),
                    "lowest_price": min(loosest.get("prices", {}).values(), default=np.nan),
                }
            )
        return pd.DataFrame(rows)

    def for_market(self, market: Market) -> Mechanism:
        """This plan as it would run in another market, matched up by names.

        A segment that it lacks sells nothing, and an advertiser that it lacks is a newcomer.
        """
        segments = np.array([self.segments.index.get(name, -1) for name in market.segments.names])
        unknown = -1 if self.newcomer is None else self.newcomer
        advertisers = np.array([self.advertisers.get(a.name, unknown) for a in market.everyone])
        averaging = (segments[:, None] == np.arange(len(self.segments))).astype(float)
        return Adapter([Part(self, segments, advertisers, averaging, self._usable_slots)])

    def _packed(self) -> tuple[Header, Arrays]:
        engine_header, engine_arrays = pack_engine(self.engine)
        header = {
            "rule": self.rule,
            "billing": self.billing,
            "segments": pack_segments(self.segments),
            "advertisers": list(self.names),
            "utility_weight": float(self.utility_weight),
            "forecast": self.forecast and list(self.forecast),
        }
        arrays = {"slot_effects": self.slot_effects, "qualities": self.qualities}
        return header | engine_header, arrays | engine_arrays

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory.of(self)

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
        if not 0 <= segment < len(self.segments) or (
            slots is not None and not 0 < slots <= len(self._effects)
        ):
            raise InputError("the plan has no such segment, or not that many slots")
        slots = min(slots or self._usable_slots, self._usable_slots)
        bids = advertisers, values, uniforms, qualities
        return checked_auction(self.qualities, len(self.segments), segment, slots, bids)
