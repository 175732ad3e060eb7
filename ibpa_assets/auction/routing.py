"""One plan for many contexts: which engine runs each, and in what unit of money.

Bids are divided by their context's value level, and prices are multiplied by it. A position auction
needs no level: it runs in money, with any reserves of its own raised in proportion to the level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Mechanism, Outcomes, select
from ibpa_assets.auction.mechanisms import BILLINGS, MECHANISM_TABLE
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.storage import Engine, pack_engine, require_known, unpack_engine
from ibpa_assets.core.archive import Arrays, Content, Header, nest, unnest
from ibpa_assets.errors import InputError
from ibpa_assets.market.contexts import UNSEEN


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
    """

    names: tuple[str, ...]
    levels: np.ndarray
    branch_of: np.ndarray
    branches: tuple[Branch, ...]
    reserves: np.ndarray
    equilibrium: str
    price_factor: float

    def __post_init__(self) -> None:
        shape = (len(self.names) + 1,)
        if (
            not self.levels.shape == self.branch_of.shape == shape
            or not (
                (self.branch_of >= 0) & (self.branch_of <= len(self.branches)) & (self.levels > 0)
            ).all()
        ):
            raise InputError("each context needs a positive level, and one of the plan's engines")

    @cached_property
    def _by_name(self) -> dict[str, tuple[int, float]]:
        routes = zip(self.branch_of.tolist(), self.levels.tolist(), strict=True)
        return dict(zip(self.names, routes, strict=False))

    def __contains__(self, context: object) -> bool:
        return context in self._by_name

    def route(self, context: str | None, value_level: float | None) -> tuple[int, float]:
        """A request's branch and level. One that brings its level needs no hedge for being new."""
        if (known := self._by_name.get(context or "")) is not None:
            return known[0], value_level or known[1]
        if value_level:
            return 0, value_level
        return int(self.branch_of[UNSEEN]), float(self.levels[UNSEEN])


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
        levels = self.routing.levels[auctions.contexts]
        branch_of, sizes = self.routing.branch_of[auctions.contexts], np.diff(auctions.offsets)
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


def takes_values(engine: Engine) -> bool:
    return not isinstance(engine, PositionRule)


def pack_routing(routing: Routing) -> Content:
    arrays = {name: getattr(routing, name) for name in ("levels", "branch_of", "reserves")}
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
    return Routing(
        names=tuple(header["names"]),
        levels=arrays["levels"],
        branch_of=arrays["branch_of"],
        branches=tuple(branches),
        reserves=arrays["reserves"],
        equilibrium=header["equilibrium"],
        price_factor=header["price_factor"],
    )
