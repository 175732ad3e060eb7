"""The auction plan: all that the online auction needs, and the kernel that the simulator runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction import batch
from ibpa_assets.auction.adapter import Adapter, Part
from ibpa_assets.auction.batch import SHOW, Auctions, Inventory, Mechanism, Outcomes, select
from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.explaining import Explanation, at_level, loosest_menu, price_lists
from ibpa_assets.auction.gsp import Gsp, as_played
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
from ibpa_assets.auction.routing import (
    Routed,
    Routing,
    Runner,
    pack_routing,
    takes_values,
    unpack_routing,
)
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.auction.single import OneAuction, checked_auction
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
from ibpa_assets.market.contexts import places_among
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
            value_level: What values here are multiplied by, in place of the context's level.
            owners: Numbers that are equal for the ads of one advertiser. Shape [bids].
        """
        plan, level, reserve = self._route(segment, reserve, context, value_level)
        bids = OneAuction(advertisers, values, uniforms, qualities, owners)
        auction, outcomes = plan._settled(segment, slots, reserve, level, bids)
        shown = np.flatnonzero(auction.uniforms[:, SHOW] < outcomes.shown).tolist()
        # Plain lists, since reading a few numbers from arrays would cost more than the auction.
        slot_of, prices = outcomes.slots.tolist(), outcomes.prices.tolist()
        quality_of = auction.qualities.tolist()
        click_effect = float(self.segments.click_effects[segment])
        winners = []
        for bid in sorted(shown, key=slot_of.__getitem__):
            slot, price = slot_of[bid], prices[bid]
            if level != 1:  # rounding must take no price past the bid, or under the reserve
                amount, is_within = (
                    float(values[bid][segment]),
                    price <= auction.values[bid, segment],
                )
                price = max(min(price * level, amount) if is_within else price * level, reserve)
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
        plan, level, reserve = self._route(segment, reserve, context, value_level)
        bids = OneAuction(advertisers, values, uniforms, qualities, owners)
        auction, outcomes = plan._settled(segment, slots, reserve, level, bids)
        steps = Explanation(plan.engine, plan.segments, plan.slot_effects, auction, outcomes)
        if self.contexts is None and value_level is None:
            return steps.by_bid()
        where = {"mechanism": plan.mechanism, "value_level": level}
        return [at_level(row, level) | where for row in steps.by_bid()]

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
        if not isinstance(self.engine, PositionRule):
            return matched_up(self, market, self)
        places = [self.segments.index.get(name, -1) for name in market.segments.names]
        if self.contexts is None:
            reserves = np.append(self.engine.reserves, _NOT_FOR_SALE)[places]
            return as_played(market, reserves, self.rule)
        played = as_played(
            market, np.append(self.contexts.reserves, _NOT_FOR_SALE)[places], self.rule
        )
        levels = np.where(self.contexts.branch_of == 0, self.contexts.levels, 0.0)
        contexts = _context_places(self, market)
        return replace(
            played, keeps_own=True, levels=None if contexts is None else levels[contexts]
        )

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
        contexts = header.get("contexts")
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
            contexts=contexts and unpack_routing(contexts, unnest("contexts", arrays)),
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
        if self.contexts is not None:
            header["contexts"], context_arrays = pack_routing(self.contexts)
            arrays |= nest("contexts", context_arrays)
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
    def _simulated(self) -> Mechanism:
        return _by_context(self, lambda branch: branch, played=self.takes_values)

    @cached_property
    def _served(self) -> Mechanism:
        return _by_context(self, Served, played=False)

    def _route(
        self, segment: int, reserve: float, context: str | None, value_level: float | None
    ) -> tuple[Plan, float, float]:
        """The plan that runs one auction, the unit of its bids, and the reserve in money."""
        if not 0 <= segment < len(self.segments):
            raise InputError("the plan has no such segment")
        if value_level is not None and not 0 < value_level < np.inf:
            raise InputError("a value level must be positive and finite")
        if self.contexts is None:
            return self, (value_level or 1.0) if self.takes_values else 1.0, reserve
        branch, level = self.contexts.route(context, value_level)
        if (plan := self._branches[branch]).takes_values:
            return plan, level, reserve
        raised = level * float(self.contexts.reserves[segment]) * (branch == 0)
        return plan, 1.0, max(reserve, raised) if reserve >= 0 else reserve

    def _settled(
        self, segment: int, slots: int | None, reserve: float, level: float, bids: OneAuction
    ) -> tuple[Auctions, Outcomes]:
        """One auction in units of `level`, and its outcomes."""
        if slots is not None and not 0 < slots <= len(self._effects):
            raise InputError("the plan has not that many slots")
        slots = min(slots or self._usable_slots, self._usable_slots)
        auction = checked_auction(self.qualities, len(self.segments), segment, slots, reserve, bids)
        if level != 1:
            np.divide(auction.values, level, out=auction.values)
            auction.reserves[0] /= level
        return auction, self.serve(auction) if reserve else self.run(auction)


@dataclass(frozen=True, eq=False)
class Served:
    """A plan as the server runs it."""

    plan: Plan

    def run(self, auctions: Auctions) -> Outcomes:
        return self.plan.serve(auctions)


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
    return Served(plan) if plan.contexts is None else _by_context(plan, Served, played=True)


def _by_context(plan: Plan, runner: Callable[[Plan], Mechanism], played: bool) -> Mechanism:
    assert plan.contexts is not None
    routing, runners = plan.contexts, []
    for branch in plan._branches:
        mechanism = runner(branch)
        if played and isinstance(branch.engine, PositionRule):
            mechanism = Gsp(
                Blocks.of(plan.segments, plan.segments.full),
                plan.slot_effects,
                routing.equilibrium,
                branch.engine.reserves,
                per_click=True,
                pricing=branch.rule,
                price_factor=routing.price_factor,
                keeps_own=True,
            )
        runners.append(Runner(mechanism, branch.takes_values))
    return Routed(routing, runners)


def matched_up(plan: Plan, market: Market, run: Mechanism) -> Mechanism:
    """`run`, which knows the plan's segments, advertisers and contexts, on those of the market."""
    segments = np.array([plan.segments.index.get(name, -1) for name in market.segments.names])
    unknown = -1 if plan.newcomer is None else plan.newcomer
    advertisers = np.array([plan.advertisers.get(a.name, unknown) for a in market.everyone])
    averaging = (segments[:, None] == np.arange(len(plan.segments))).astype(float)
    contexts = _context_places(plan, market)
    return Adapter([Part(run, segments, advertisers, averaging, plan._usable_slots, contexts)])


def _context_places(plan: Plan, market: Market) -> np.ndarray | None:
    if plan.contexts is None or market.contexts is None:
        return None
    return places_among(market.contexts.names, plan.contexts.names)
