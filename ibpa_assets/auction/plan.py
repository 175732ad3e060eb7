"""The auction plan: all that the online auction needs, and the kernel that the simulator runs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction import batch
from ibpa_assets.auction.adapter import Adapter, Part
from ibpa_assets.auction.batch import SHOW, Auctions, Inventory, Mechanism, Outcomes, select
from ibpa_assets.auction.explaining import Explanation, loosest_menu, price_lists
from ibpa_assets.auction.gsp import as_played
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.mechanisms import (
    BILLINGS,
    IBPA_ROBUST,
    MECHANISM_TABLE,
    RULES,
    mechanisms_run_by,
    scalar_mechanism,
)
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.auction.single import checked_auction
from ibpa_assets.auction.storage import (
    PLAN_FORMAT,
    Engine,
    as_version_1,
    pack_engine,
    require_all_read,
    require_known,
    unpack_engine,
)
from ibpa_assets.core.archive import Arrays, Content, Header, digest, nest, unnest
from ibpa_assets.core.display import Displayed
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Segments
from ibpa_assets.market.pricing_rules import PRICING_RULES
from ibpa_assets.market.storage import pack_segments, unpack_segments

if TYPE_CHECKING:
    import pandas as pd


_NOT_FOR_SALE = 1e300  # a reserve that no value meets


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
        rule: "matched", "published", "resampled" or "scalar". Today's auction and tuned reserves
            have "gsp" or "first-price".
        billing: "proportional" or "flat".
        names: The advertisers, in the order of their indices.
        qualities: Their quality scores. If there is one more, that is the newcomer's.
        engine: The tables and the kernel that settle auctions.
        utility_weight: The weight that the menus give to advertiser utility, beside revenue.
        forecast: The revenue and advertiser utility per auction that the curves predict. Only the
            matched and resampled rules have one, and the candidate of an analysis.
        mechanism: Its name in comparisons, such as "IBPA-robust", whose rule is "matched" or
            "scalar". A plan in format 1, or made without this argument, has the name that follows
            from its content. Under the matched rule that is None: it may be robust or exact.
        format_version: The version of the file that `save` writes. A plan in format 1 stays in
            it, and so keeps its hash.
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
    mechanism: str | None = None
    format_version: int = field(default=PLAN_FORMAT.version, kw_only=True)

    def __post_init__(self) -> None:
        if self.mechanism is None:
            object.__setattr__(self, "mechanism", self._evident_mechanism())
            object.__setattr__(self, "format_version", 1)
        elif self.mechanism not in mechanisms_run_by(self.rule):
            raise InputError(f"a plan with the {self.rule} rule cannot be {self.mechanism!r}")
        elif self.mechanism != self._evident_mechanism():  # which format 1 could not say
            object.__setattr__(self, "format_version", PLAN_FORMAT.version)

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
        replace(PLAN_FORMAT, version=self.format_version).write(path, *self._packed())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Plan:
        """Read what `save` wrote. A file that holds anything unknown raises `InputError`."""
        version, stored = PLAN_FORMAT.read_as_stored(path)
        try:
            plan = cls._unpacked(version, *PLAN_FORMAT.migrated(version, stored))
            require_all_read(stored, plan._packed())
        except InputError as error:
            raise InputError(error.cause, error.remedy or "Make it again.", path) from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError("the file is no complete plan", "Make it again.", path) from error
        return plan

    def run(self, auctions: Auctions) -> Outcomes:
        """Many auctions at once, with the chance that each ad is shown left undrawn."""
        outcomes = Outcomes.blank(len(auctions.advertisers))
        self.engine.settle(self._inventory, auctions, outcomes, False)
        return outcomes

    def serve(self, auctions: Auctions) -> Outcomes:
        """As `run`, with each auction's own reserve as a floor, as the server takes it.

        A bid under the reserve in the segment on sale takes no part, and no winner pays less.
        """
        if not auctions.reserves.any():
            return self.run(auctions)
        sizes = np.diff(auctions.offsets)
        reserves, segments = auctions.reserves.repeat(sizes), auctions.segments.repeat(sizes)
        meets = auctions.values[np.arange(len(segments)), segments] >= reserves
        outcomes = Outcomes.blank(len(meets))
        settled = self.run(select(auctions, np.ones(len(sizes), bool), meets))
        for whole, column in zip(outcomes, settled, strict=True):
            whole[meets] = column
        np.maximum(outcomes.prices, reserves * (outcomes.shown > 0), out=outcomes.prices)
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
        reserve: float = 0.0,
    ) -> list[Winner]:
        """The ads that one auction shows, from the top slot down.

        Args:
            segment: The index of the segment on sale.
            advertisers: Each bid's advertiser, as an index. Shape [bids].
            values: Each bid's money per click in every segment. Shape [bids, segments].
            uniforms: Random numbers from 0 up to 1. Shape [bids, DRAWS].
            qualities: Each bid's quality score, if not the plan's own for its advertiser.
            slots: How many slots are on sale, if not all.
            reserve: This auction's own floor, in money per click.
        """
        auction = self._one(segment, advertisers, values, uniforms, qualities, slots, reserve)
        outcomes = self.serve(auction) if reserve else self.run(auction)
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
        reserve: float = 0.0,
    ) -> list[dict[str, Any]]:
        """For each bid of `run_one`: its quantile and score, and how its price follows."""
        auction = self._one(segment, advertisers, values, uniforms, qualities, slots, reserve)
        outcomes = self.serve(auction) if reserve else self.run(auction)
        return Explanation(
            self.engine, self.segments, self.slot_effects, auction, outcomes
        ).by_bid()

    def tariffs(self, advertiser: int, quality: float | None = None) -> list[dict[str, Any]]:
        """The menus that an advertiser can be offered, from the tightest to the loosest."""
        quality = quality or float(self.qualities[advertiser])
        return price_lists(self.engine, self.segments, advertiser, quality)

    def heading(self) -> str:
        named = f" ({self.mechanism})" if self.mechanism else ""
        lines = [
            f"Plan {self.hash}{named}: the {self.rule} rule, with {self.billing} billing",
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

    @property
    def takes_values(self) -> bool:
        """Whether bidders are to bid their values. In GSP and first price they shade them."""
        return not isinstance(self.engine, PositionRule)

    def for_market(self, market: Market) -> Mechanism:
        """This plan as it would run on the values of another market, matched up by names.

        A segment that it lacks sells nothing, and an advertiser that it lacks is a newcomer. In a
        position auction, bidders play as the market says.
        """
        if not isinstance(self.engine, PositionRule):
            return matched_up(self, market, self)
        known = dict(zip(self.segments.names, self.engine.reserves.tolist(), strict=True))
        reserves = np.array([known.get(name, _NOT_FOR_SALE) for name in market.segments.names])
        return as_played(market, reserves, self.rule)

    def _evident_mechanism(self) -> str | None:
        """The mechanism, where the rest of the plan leaves only one."""
        if isinstance(self.engine, ScalarRule):
            if self.forecast:  # of the scalar plans, only a robust one is given a forecast
                return IBPA_ROBUST
            return scalar_mechanism(len(self.engine.blocks.weights), len(self.segments))
        possible = mechanisms_run_by(self.rule)
        return possible[0] if len(possible) == 1 else None

    @classmethod
    def _unpacked(cls, version: int, header: Header, arrays: Arrays) -> Plan:
        rule, billing = header["rule"], header["billing"]
        require_known("rule", rule, (*RULES, *PRICING_RULES))
        require_known("billing", billing, BILLINGS)
        if version > 1:
            require_known("mechanism", header["mechanism"], MECHANISM_TABLE)
        engine = unpack_engine(header["engine"], unnest("engine", arrays), billing)
        if (kind := header["engine"]["kind"]) != rule:
            raise InputError(f"the plan states the {rule} rule, but has a {kind} engine")
        return cls(
            rule=rule,
            billing=billing,
            segments=unpack_segments(header["segments"]),
            slot_effects=arrays["slot_effects"],
            names=tuple(header["advertisers"]),
            qualities=arrays["qualities"],
            engine=engine,
            utility_weight=header["utility_weight"],
            forecast=header["forecast"] and Forecast(*header["forecast"]),
            mechanism=header["mechanism"],
        )

    def _packed(self) -> Content:
        engine_header, engine_arrays = pack_engine(self.engine)
        header = {
            "mechanism": self.mechanism,
            "rule": self.rule,
            "billing": self.billing,
            "segments": pack_segments(self.segments),
            "advertisers": list(self.names),
            "utility_weight": float(self.utility_weight),
            "forecast": self.forecast and list(self.forecast),
            "engine": engine_header,
        }
        arrays = {"slot_effects": self.slot_effects, "qualities": self.qualities}
        arrays |= nest("engine", engine_arrays)
        return as_version_1(header, arrays) if self.format_version == 1 else (header, arrays)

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
        reserve: float,
    ) -> Auctions:
        if not 0 <= segment < len(self.segments) or (
            slots is not None and not 0 < slots <= len(self._effects)
        ):
            raise InputError("the plan has no such segment, or not that many slots")
        slots = min(slots or self._usable_slots, self._usable_slots)
        bids = advertisers, values, uniforms, qualities
        return checked_auction(self.qualities, len(self.segments), segment, slots, reserve, bids)


def matched_up(plan: Plan, market: Market, run: Mechanism) -> Mechanism:
    """`run`, which knows the plan's segments and advertisers, on those of the market."""
    segments = np.array([plan.segments.index.get(name, -1) for name in market.segments.names])
    unknown = -1 if plan.newcomer is None else plan.newcomer
    advertisers = np.array([plan.advertisers.get(a.name, unknown) for a in market.everyone])
    averaging = (segments[:, None] == np.arange(len(plan.segments))).astype(float)
    return Adapter([Part(run, segments, advertisers, averaging, plan._usable_slots)])
