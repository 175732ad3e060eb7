"""The auction plan: all that the online auction needs, and the kernel that the simulator runs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction import batch
from ibpa_assets.auction.adapter import matched_up, played_in
from ibpa_assets.auction.batch import SHOW, Auctions, Inventory, Mechanism, Outcomes, select
from ibpa_assets.auction.explaining import Explanation, at_level, loosest_menu, price_lists
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.mechanisms import (
    GSP_TUNED,
    IBPA_ROBUST,
    mechanisms_run_by,
    scalar_mechanism,
)
from ibpa_assets.auction.plan_file import pack_plan, plan_fields
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.routing import Routed, Routing, by_context, takes_values
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.auction.single import (
    LEAST_VALUE_LEVEL,
    MOST_VALUE_LEVEL,
    OneAuction,
    checked_auction,
    in_money,
    in_units,
)
from ibpa_assets.auction.storage import PLAN_FORMAT, Engine, require_all_read
from ibpa_assets.core.archive import digest
from ibpa_assets.core.display import Displayed
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Segments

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
        rule: "matched", "published", "resampled", "scalar" or "vcg-fee". Today's auction and
            tuned reserves have "gsp" or "first-price".
        billing: "proportional" or "flat".
        names: The advertisers, in the order of their indices.
        qualities: Their quality scores. If there is one more, that is the newcomer's.
        engine: The tables and the kernel that settle auctions.
        utility_weight: The weight that the menus give to advertiser utility, beside revenue.
        forecast: The revenue and advertiser utility per auction that the curves predict. Only the
            matched and resampled rules have one, and the candidate of an analysis.
        mechanism: Its name in comparisons, such as "IBPA-robust", which may have any of
            three rules. A plan in format 1, or made without this argument, has the name that
            follows from its content. Under the matched rule that is None: it may be robust or
            exact.
        format_version: The version of the file that `save` writes. A plan in format 1 stays in
            it, and so keeps its hash.
        contexts: Each context's value level and engine, if the logs had contexts. The other fields
            then describe the plan in a typical context, of level 1.
        currency: That of its bids and prices, if its logs named one.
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
    contexts: Routing | None = field(default=None, kw_only=True)
    currency: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.mechanism is None:
            object.__setattr__(self, "mechanism", self._evident_mechanism())
            object.__setattr__(self, "format_version", 1)
        elif self.mechanism not in mechanisms_run_by(self.rule):
            raise InputError(f"a plan with the {self.rule} rule cannot be {self.mechanism!r}")
        elif self.mechanism != self._evident_mechanism():  # which format 1 could not say
            object.__setattr__(self, "format_version", PLAN_FORMAT.version)
        if self.contexts is not None:
            self.contexts.require_segments(len(self.segments))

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
        return digest(*pack_plan(self))[:16]

    def save(self, path: str | PathLike[str]) -> None:
        replace(PLAN_FORMAT, version=self.format_version).write(path, *pack_plan(self))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Plan:
        """Read what `save` wrote. A file that holds anything unknown raises `InputError`."""
        version, stored = PLAN_FORMAT.read_as_stored(path)
        try:
            plan = cls(**plan_fields(version, *PLAN_FORMAT.migrated(version, stored)))
            require_all_read(stored, pack_plan(plan))
        except InputError as error:
            raise InputError(error.cause, error.remedy or "Make it again.", path) from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError("the file is no complete plan", "Make it again.", path) from error
        return plan

    def run(self, auctions: Auctions) -> Outcomes:
        """Many auctions at once, with the chance that each ad is shown left undrawn.

        Bids are taken as values. So where a context keeps today's auction, bidders play that.
        """
        if self.contexts is not None:
            return self._simulated.run(auctions)
        outcomes = Outcomes.blank(len(auctions.advertisers))
        self.engine.settle(self._inventory, auctions, outcomes, False)
        return outcomes

    def serve(self, auctions: Auctions) -> Outcomes:
        """As the server runs them: on bids, and with each auction's own reserve as a floor.

        A bid under the reserve in the segment on sale takes no part, and no winner pays less.
        """
        if self.contexts is not None:
            return self._served.run(auctions)
        if not auctions.reserves.any():
            return self.run(auctions)
        sizes = np.diff(auctions.offsets)
        reserves, segments = auctions.reserves.repeat(sizes), auctions.segments.repeat(sizes)
        meets = auctions.values[np.arange(len(segments)), segments] >= reserves
        outcomes = Outcomes.blank(len(meets))
        outcomes.fill(meets, self.run(select(auctions, np.ones(len(sizes), bool), meets)))
        np.maximum(outcomes.prices, reserves * (outcomes.shown > 0), out=outcomes.prices)
        return outcomes

    def rerun_first(self, auctions: Auctions, out: Outcomes) -> None:
        """Update `out` for the first bid of each auction, when no other bid has changed."""
        if self.contexts is not None and len(auctions.contexts):
            out.fill(np.ones(len(out.slots), bool), self.run(auctions))
        else:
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
        *,
        context: str | None = None,
        value_level: float | None = None,
        owners: np.ndarray | None = None,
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
            context: Its name. One that the plan lacks, or none, counts as unseen.
            value_level: What values here are multiplied by, in place of the context's level. With
                one, an unseen context is run by the plan's own engine.
            owners: Numbers that are equal for the ads of one advertiser. Shape [bids].
        """
        plan, unit, reserve = self._route(segment, reserve, context, value_level)
        bids = OneAuction(advertisers, values, uniforms, qualities, owners)
        auction, outcomes = plan._settled(segment, slots, reserve, unit, bids)
        shown = np.flatnonzero(auction.uniforms[:, SHOW] < outcomes.shown).tolist()
        # Plain lists, since reading a few numbers from arrays would cost more than the auction.
        slot_of, prices = outcomes.slots.tolist(), outcomes.prices.tolist()
        quality_of = auction.qualities.tolist()
        click_effect = float(self.segments.click_effects[segment])
        amounts = np.asarray(values, float)[:, segment].tolist() if unit != 1 else []
        winners = []
        for bid in sorted(shown, key=slot_of.__getitem__):
            slot, price = slot_of[bid], prices[bid]
            if unit != 1:
                price = in_money(price, unit, amounts[bid], reserve)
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
        *,
        context: str | None = None,
        value_level: float | None = None,
        owners: np.ndarray | None = None,
    ) -> list[dict[str, Any]]:
        """For each bid of `run_one`: its quantile and score, and how its price follows."""
        plan, unit, reserve = self._route(segment, reserve, context, value_level)
        bids = OneAuction(advertisers, values, uniforms, qualities, owners)
        auction, outcomes = plan._settled(segment, slots, reserve, unit, bids)
        steps = Explanation(plan.engine, plan.segments, plan.slot_effects, auction, outcomes)
        if self.contexts is None and value_level is None:
            return steps.by_bid()
        level = (
            value_level if self.contexts is None else self.contexts.route(context, value_level)[1]
        )
        where = {"mechanism": plan.mechanism, "value_level": level}
        return [at_level(row, unit) | where for row in steps.by_bid()]

    def tariffs(
        self, advertiser: int, quality: float | None = None, *, context: str | None = None
    ) -> list[dict[str, Any]]:
        """The menus that an advertiser can be offered, from the tightest to the loosest.

        Without a `context` they are those of a typical one.
        """
        plan, level = (self, 1.0) if context is None else in_context(self, context)
        quality = quality or float(self.qualities[advertiser])
        menus = price_lists(plan.engine, plan.segments, advertiser, quality)
        return [at_level(menu, level) for menu in menus]

    def heading(self) -> str:
        named = f" ({self.mechanism})" if self.mechanism else ""
        lines = [
            f"Plan {self.hash}{named}: the {self.rule} rule, with {self.billing} billing",
            f"Advertisers: {len(self.names):,}. Segments: {len(self.segments):,}."
            f" Slots: {self._usable_slots}."
            + ("" if self.contexts is None else f" Contexts: {len(self.contexts.names):,}."),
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
        return takes_values(self.engine)

    def for_market(self, market: Market) -> Mechanism:
        """This plan as it would run on the values of another market, matched up by names.

        A segment that it lacks sells nothing, and an advertiser that it lacks is a newcomer. In a
        position auction, bidders play as the market says.
        """
        return matched_up(self, market, self) if self.takes_values else played_in(self, market)

    def _evident_mechanism(self) -> str | None:
        """The mechanism, where the rest of the plan leaves only one."""
        if isinstance(self.engine, ScalarRule):
            if self.forecast:  # of the scalar plans, only a robust one is given a forecast
                return IBPA_ROBUST
            return scalar_mechanism(len(self.engine.blocks.weights), len(self.segments))
        possible = mechanisms_run_by(self.rule)
        return possible[0] if len(possible) == 1 else None

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory.of(self)

    @cached_property
    def _effects(self) -> list[float]:
        return self.slot_effects.tolist()

    @cached_property
    def _usable_slots(self) -> int:
        return int(np.count_nonzero(self.slot_effects))

    @cached_property
    def _branches(self) -> list[Plan]:
        """Its own engine and then each of the others, as plans without contexts."""
        if self.contexts is None:
            return [self]
        own = replace(self, contexts=None, forecast=None)
        return [own] + [
            replace(
                own,
                mechanism=branch.mechanism,
                rule=branch.rule,
                billing=branch.billing,
                engine=branch.engine,
                segments=replace(self.segments, probabilities=branch.probabilities),
            )
            for branch in self.contexts.branches
        ]

    @cached_property
    def _simulated(self) -> Routed:
        assert self.contexts is not None
        return by_context(self.contexts, self._branches, lambda plan: plan, self.takes_values)

    @cached_property
    def _served(self) -> Routed:
        assert self.contexts is not None
        return by_context(self.contexts, self._branches, Served, played=False)

    def _route(
        self, segment: int, reserve: float, context: str | None, value_level: float | None
    ) -> tuple[Plan, float, float]:
        """The plan that runs one auction, the unit of its bids, and the reserve in money."""
        if not 0 <= segment < len(self.segments):
            raise InputError("the plan has no such segment")
        if not 0 <= reserve < np.inf:
            raise InputError("a reserve must be finite and not negative")
        if value_level is not None and not LEAST_VALUE_LEVEL <= value_level <= MOST_VALUE_LEVEL:
            raise InputError(
                f"a value level cannot be {value_level}",
                f"Use a number from {LEAST_VALUE_LEVEL:g} to {MOST_VALUE_LEVEL:g}.",
            )
        if self.contexts is None:
            return self, value_level if value_level and follows_level(self) else 1.0, reserve
        branch, level = self.contexts.route(context, value_level)
        if (plan := self._branches[branch]).takes_values:
            return plan, level, reserve
        raised = level * float(self.contexts.reserves[segment]) * (branch == 0)
        return plan, 1.0, max(reserve, raised)

    def _settled(
        self, segment: int, slots: int | None, reserve: float, unit: float, bids: OneAuction
    ) -> tuple[Auctions, Outcomes]:
        """One auction with its money divided by `unit`, and its outcomes."""
        if slots is not None and not 0 < slots <= len(self._effects):
            raise InputError("the plan has not that many slots")
        slots = min(slots or self._usable_slots, self._usable_slots)
        auction = checked_auction(self.qualities, len(self.segments), segment, slots, reserve, bids)
        if unit != 1:
            in_units(auction, unit)
        return auction, self.serve(auction) if reserve else self.run(auction)


@dataclass(frozen=True, eq=False)
class Served:
    """A plan as the server runs it."""

    plan: Plan

    def run(self, auctions: Auctions) -> Outcomes:
        return self.plan.serve(auctions)


def follows_level(plan: Plan) -> bool:
    """Whether a plan's own prices scale with a value level. Today's reserves are in money."""
    return plan.takes_values or plan.mechanism == GSP_TUNED


def branches_of(plan: Plan) -> list[Plan]:
    """The plan's own engine and then each of its branches, as plans without contexts."""
    return plan._branches


def in_context(plan: Plan, context: str | None) -> tuple[Plan, float]:
    """The plan without contexts that runs this one, and the unit of money that it works in."""
    branch, level, _ = plan._route(0, 0.0, context, None)
    if branch.takes_values or plan.contexts is None:
        return branch, level
    assert isinstance(branch.engine, PositionRule)
    raised = [plan._route(t, 0.0, context, None)[2] for t in range(len(plan.segments))]
    reserves = np.maximum(branch.engine.reserves, raised)
    return replace(branch, engine=replace(branch.engine, reserves=reserves)), 1.0


def served_on_values(plan: Plan) -> Mechanism:
    """As served, but a context that keeps today's auction gets the bids that values lead to."""
    if plan.contexts is None:
        return Served(plan)
    return by_context(plan.contexts, plan._branches, Served, played=True)
