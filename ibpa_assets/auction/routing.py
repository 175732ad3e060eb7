"""One plan for many contexts: which engine runs each, and in what unit of money.

Bids are divided by their context's value level, and prices are multiplied by it. A position auction
needs no level: it runs in money, with any reserves of its own raised in proportion to the level.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Mechanism, Outcomes, select
from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.gsp import Gsp
from ibpa_assets.auction.mechanisms import BILLINGS, MECHANISM_TABLE, mechanisms_run_by
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.storage import Engine, pack_engine, require_known, unpack_engine
from ibpa_assets.core.archive import Arrays, Content, Header, nest, unnest
from ibpa_assets.errors import InputError
from ibpa_assets.market.contexts import UNSEEN, ContextFinder
from ibpa_assets.market.pricing_rules import EQUILIBRIA

if TYPE_CHECKING:
    from ibpa_assets.auction.plan import Plan


class Branch(NamedTuple):
    """An engine for some contexts, with the shares of the segments that it was fitted to."""

    mechanism: str
    rule: str
    billing: str
    engine: Engine
    probabilities: np.ndarray


@dataclass(frozen=True, eq=False)
class Routing:
    """What a plan keeps of its market's contexts.

    Attributes:
        levels: Value levels, the last for unseen contexts. Shape [contexts + 1].
        branch_of: 0 for the plan's own engine, and k for `branches[k - 1]`. The same shape.
        reserves: Under a position auction, money per click at level 1. Shape [segments].
        equilibrium, price_factor: How bidders play a position auction, for simulations.
        shares: Of the traffic that the plan's forecast is for, if known. Shape [contexts + 1].
    """

    names: tuple[str, ...]
    levels: np.ndarray
    branch_of: np.ndarray
    branches: tuple[Branch, ...]
    reserves: np.ndarray
    equilibrium: str
    price_factor: float
    shares: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = (len(self.names) + 1,)
        if not (
            self.levels.shape == self.branch_of.shape == shape
            and np.issubdtype(self.branch_of.dtype, np.integer)
            and ((self.branch_of >= 0) & (self.branch_of <= len(self.branches))).all()
            and ((self.levels > 0) & (self.levels < np.inf)).all()
        ):
            raise InputError("each context needs a positive level, and one of the plan's engines")
        if not ((self.reserves >= 0) & (self.reserves < np.inf)).all():
            raise InputError("reserves must be finite and not negative")
        if self.shares is not None and (self.shares.shape != shape or not self.shares.sum() > 0):
            raise InputError("each context needs a share of the traffic")
        for branch in self.branches:
            if branch.mechanism not in mechanisms_run_by(branch.rule):
                raise InputError(f"the {branch.rule} rule cannot be {branch.mechanism!r}")

    def require_segments(self, size: int) -> None:
        by_segment = self.reserves, *(branch.probabilities for branch in self.branches)
        if any(np.shape(each) != (size,) for each in by_segment):
            raise InputError("the contexts' reserves and shares need an entry for each segment")

    @cached_property
    def _finder(self) -> ContextFinder:
        return ContextFinder(self.names)

    def __contains__(self, context: object) -> bool:
        return isinstance(context, str) and self._finder.place(context) != UNSEEN

    def place(self, context: str | None) -> int:
        """Its place in `names`, or `UNSEEN`. Spaces and encoding make no difference."""
        return self._finder.place(context)

    def route(self, context: str | None, value_level: float | None) -> tuple[int, float]:
        """A request's branch and level. One that brings its level needs no hedge for being new."""
        place = self._finder.place(context)
        if not value_level:
            return self.branch_of.item(place), self.levels.item(place)
        return 0 if place == UNSEEN else self.branch_of.item(place), value_level

    def routes(self, places: np.ndarray, value_levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`route` for many requests, by their contexts' places. A value level of 0 is none."""
        is_given = value_levels > 0
        branch_of = np.where(is_given & (places == UNSEEN), 0, self.branch_of[places])
        return branch_of, np.where(is_given, value_levels, self.levels[places])


class Runner(NamedTuple):
    """A branch as it is to be run. Only one that `takes_values` has its bids scaled."""

    mechanism: Mechanism
    takes_values: bool


@dataclass(frozen=True, eq=False)
class Routed:
    """Each auction under its context's branch. A batch without contexts is all the first one's."""

    routing: Routing
    runners: Sequence[Runner]

    def run(self, auctions: Auctions) -> Outcomes:
        if not len(auctions.contexts):
            return self._run_branch(0, auctions, np.ones(len(auctions.slots)))
        places = auctions.contexts
        return self.run_routes(
            auctions, self.routing.branch_of[places], self.routing.levels[places]
        )

    def run_routes(self, auctions: Auctions, branch_of: np.ndarray, levels: np.ndarray) -> Outcomes:
        """With a branch and a level for each auction, in place of its context's."""
        sizes = np.diff(auctions.offsets)
        branches = np.flatnonzero(np.bincount(branch_of)).tolist()
        if len(branches) == 1:
            return self._run_branch(branches[0], auctions, levels)
        outcomes = Outcomes.blank(len(auctions.advertisers))
        for branch in branches:
            chosen = branch_of == branch
            bids = chosen.repeat(sizes)
            part = self._run_branch(branch, select(auctions, chosen, bids), levels[chosen])
            outcomes.fill(bids, part)
        return outcomes

    def _run_branch(self, branch: int, auctions: Auctions, levels: np.ndarray) -> Outcomes:
        mechanism, takes_values = self.runners[branch]
        if not takes_values:
            raised = self.routing.reserves[auctions.segments] * levels * (branch == 0)
            return mechanism.run(auctions._replace(reserves=np.maximum(auctions.reserves, raised)))
        units = levels.repeat(np.diff(auctions.offsets))
        outcomes = mechanism.run(
            auctions._replace(
                values=auctions.values / units[:, None], reserves=auctions.reserves / levels
            )
        )
        outcomes.prices[:] *= units
        outcomes.scores[:] *= units
        return outcomes


def by_context(
    routing: Routing, branches: Sequence[Plan], runner: Callable[[Plan], Mechanism], played: bool
) -> Routed:
    """Each of a plan's `branches` as `runner` runs it.

    With `played`, a position auction gets the bids that its bidders would make of the values.
    """
    runners = []
    for branch in branches:
        mechanism = runner(branch)
        if played and isinstance(branch.engine, PositionRule):
            mechanism = Gsp(
                Blocks.of(branch.segments, branch.segments.full),
                branch.slot_effects,
                routing.equilibrium,
                branch.engine.reserves,
                per_click=True,
                pricing=branch.rule,
                price_factor=routing.price_factor,
                keeps_own=True,
            )
        runners.append(Runner(mechanism, branch.takes_values))
    return Routed(routing, runners)


def takes_values(engine: Engine) -> bool:
    return not isinstance(engine, PositionRule)


def pack_routing(routing: Routing) -> Content:
    arrays = {name: getattr(routing, name) for name in ("levels", "branch_of", "reserves")}
    if routing.shares is not None:
        arrays["shares"] = routing.shares
    branches = {}
    for number, branch in enumerate(routing.branches, 1):
        engine, engine_arrays = pack_engine(branch.engine)
        branches[str(number)] = {
            "mechanism": branch.mechanism,
            "billing": branch.billing,
            "engine": engine,
        }
        arrays |= nest(f"{number}/engine", engine_arrays)
        arrays[f"{number}/probabilities"] = branch.probabilities
    play = {"equilibrium": routing.equilibrium, "price_factor": routing.price_factor}
    return {"names": list(routing.names), "branches": branches} | play, arrays


def unpack_routing(header: Header, arrays: Arrays) -> Routing:
    branches = []
    for number in range(1, len(header["branches"]) + 1):
        stored = header["branches"][str(number)]
        mechanism, billing, kind = stored["mechanism"], stored["billing"], stored["engine"]["kind"]
        require_known("mechanism", mechanism, MECHANISM_TABLE)
        require_known("billing", billing, BILLINGS)
        engine = unpack_engine(stored["engine"], unnest(f"{number}/engine", arrays), billing)
        branches.append(Branch(mechanism, kind, billing, engine, arrays[f"{number}/probabilities"]))
    require_known("equilibrium", header["equilibrium"], EQUILIBRIA)
    return Routing(
        names=tuple(header["names"]),
        levels=arrays["levels"],
        branch_of=arrays["branch_of"],
        branches=tuple(branches),
        reserves=arrays["reserves"],
        equilibrium=header["equilibrium"],
        price_factor=header["price_factor"],
        shares=arrays.get("shares"),
    )
