"""All the plans in force at once, and which of them runs a request."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.errors import InputError
from ibpa_assets.market import Segments
from ibpa_assets.pilot.split import CONTROL, OUTSIDE, TREATMENT
from ibpa_assets.protocol.formats import Fallback, InForce
from ibpa_assets.protocol.lenient import (
    ANY_SEGMENT,
    parse_loosely,
    read_for_fallback,
    read_leniently,
)
from ibpa_assets.protocol.messages import AuctionRequest, Offer, Outcome
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.protocol.requests import CheckedRequest
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.loaded_plan import LoadedPlan


class Routed(NamedTuple):
    """A checked request, with the plan that is to run it and its arm's own. Times are seconds."""

    body: bytes
    time: float
    checked: CheckedRequest
    runner: LoadedPlan
    arm: LoadedPlan
    unit: int


class Decision(NamedTuple):
    """`remarks` go to the log alone: a pilot's unit and clicks, and the shadow plan's outcome."""

    routed: Routed
    outcome: Outcome
    remarks: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Lineup:
    """It never changes once built. With a `fallback`, requests are read leniently."""

    main: LoadedPlan
    control: LoadedPlan | None = None
    pilot_file: PilotFile | None = None
    shadow: LoadedPlan | None = None
    fallback: Fallback | None = None

    def with_plans(self, **plans: Plan) -> Lineup:
        """With another `main`, `control` or `shadow`, on the same standing bids."""
        bids = self.main.standing_bids
        loaded: dict[str, Any] = {
            role: LoadedPlan(plan, bids, getattr(self, role)) for role, plan in plans.items()
        }
        return replace(self, **loaded)

    def with_pilot(self, pilot_file: PilotFile) -> Lineup:
        return replace(self.with_plans(control=pilot_file.control), pilot_file=pilot_file)

    def with_bids(self, standing_bids: Mapping[str, Offer]) -> Lineup:
        loaded: dict[str, Any] = {
            role: LoadedPlan(each.plan, standing_bids, each) for role, each in self.roles.items()
        }
        return replace(self, **loaded)

    @property
    def roles(self) -> dict[str, LoadedPlan]:
        roles = {"main": self.main, "control": self.control, "shadow": self.shadow}
        return {role: each for role, each in roles.items() if each is not None}

    @cached_property
    def line(self) -> InForce:
        """As the log describes it, but for the standing bids."""
        line = InForce(plan=self.main.plan.hash, lenient=self.fallback)
        if self.shadow:
            line.shadow = self.shadow.plan.hash
            line.stage = None if self.main.plan.takes_values else "shadow"
        if self.pilot_file:
            pilot = self.pilot_file.pilot
            line.control, line.pilot = pilot.control, pilot.id
            line.stage = "stopped" if pilot.stopped else "holdout" if pilot.is_holdout else "pilot"
        return line

    def warm_up(self) -> None:
        for each in (*self.roles.values(), *self._fallbacks.values()):
            each.warm_up()

    def read(self, body: bytes, time: float) -> Routed:
        """Parse and check one request. A `time` of its own overrules this one."""
        try:
            request = self.main.parse(body)
            time, unit, arm = self._route(request, time)
            return Routed(body, time, self._check(arm, request, body), arm, arm, unit)
        except InputError:
            if self.fallback is None:
                raise
        loose = parse_loosely(body)
        time, unit, arm = self._route(loose, time)
        if loose.segment in arm.plan.segments.index:
            return Routed(body, time, read_leniently(loose, arm), arm, arm, unit)
        runner = self._fallbacks[arm]
        return Routed(body, time, read_for_fallback(loose, arm, runner), runner, arm, unit)

    def decide(self, routed: Routed, draws: Draws, nonce: str) -> Decision:
        outcome = routed.runner.decide(routed.checked, draws, nonce)
        remarks: dict[str, Any] = {}
        if routed.runner is not routed.arm:
            outcome["plan"] = routed.arm.plan.hash
        if self.pilot_file:
            outcome["arm"] = TREATMENT if routed.arm is self.main else CONTROL
            remarks = {"unit": routed.unit, "clicks": _clicks(routed, outcome)}
        if self.shadow:
            remarks["shadow"] = self._in_the_shadow(self.shadow, routed, draws, nonce)
        return Decision(routed, outcome, remarks)

    def arm_of(
        self, context: str | None, name: str | int | None, time: float
    ) -> tuple[int, LoadedPlan]:
        """A request's unit in the pilot, and the plan that it gets."""
        if self.pilot_file is None or self.control is None:
            return OUTSIDE, self.main
        pilot = self.pilot_file.pilot
        unit = pilot.split.unit_of(context, name, time)
        return unit, self.main if pilot.split.treats(unit) and not pilot.stopped else self.control

    def _route(self, request: AuctionRequest, time: float) -> tuple[float, int, LoadedPlan]:
        if (given := request.time) is not None:
            time = given.replace(tzinfo=given.tzinfo or UTC).timestamp()
        time = round(time * 1000) / 1000  # as it is logged, so that a replay finds the same block
        name = request.idempotency_key if request.id is None else request.id
        return time, *self.arm_of(request.context, name, time)

    def _check(self, plan: LoadedPlan, request: AuctionRequest, body: bytes) -> CheckedRequest:
        """The main plan's parser has put the values in the order of its own segments."""
        return plan.check(request) if plan in self._like_main else plan.read(body)

    def _in_the_shadow(
        self, shadow: LoadedPlan, routed: Routed, draws: Draws, nonce: str
    ) -> dict[str, Any]:
        """On the same random numbers. Whatever goes wrong here, the real answer stands."""
        try:
            checked = self._read_again(shadow, routed)
            checked = checked._replace(
                request=msgspec.structs.replace(checked.request, explain=False)
            )
            winners = shadow.decide(checked, draws, nonce)["winners"]
        except Exception as error:
            cause = error.cause if isinstance(error, InputError) else repr(error)
            return {"plan": shadow.plan.hash, "error": cause.encode(errors="replace").decode()}
        return {"plan": shadow.plan.hash, "winners": winners}

    def _read_again(self, plan: LoadedPlan, routed: Routed) -> CheckedRequest:
        """For another plan. The body is parsed anew only if the first reading does not suit it."""
        try:
            if routed.checked.leniency or routed.arm not in self._like_main:
                return plan.read(routed.body)
            return self._check(plan, routed.checked.request, routed.body)
        except InputError:
            if self.fallback is None:
                raise
        return read_leniently(parse_loosely(routed.body), plan)

    @cached_property
    def _like_main(self) -> list[LoadedPlan]:
        names = self.main.plan.segments.names
        return [each for each in self.roles.values() if each.plan.segments.names == names]

    @cached_property
    def _fallbacks(self) -> dict[LoadedPlan, LoadedPlan]:
        if self.fallback is None:
            return {}
        arms = filter(None, (self.main, self.control))
        return {arm: LoadedPlan(_fallback_plan(arm.plan, self.fallback)) for arm in arms}


def fallback_of(today: Plan) -> Fallback:
    """The pricing and the lowest reserve of a position auction."""
    assert isinstance(today.engine, PositionRule)
    pricing: Any = today.engine.pricing
    return Fallback(pricing, float(today.engine.reserves.min()))


def _fallback_plan(plan: Plan, fallback: Fallback) -> Plan:
    """A position auction with the plan's slots and advertisers, in a segment of mean clicks."""
    click_effect = plan.segments.probabilities @ plan.segments.click_effects
    segments = Segments((ANY_SEGMENT,), np.ones(1), np.array([click_effect]))
    qualities = plan.qualities
    if plan.newcomer is None:
        qualities = np.append(qualities, qualities.mean())
    engine = PositionRule(np.array([fallback.reserve]), fallback.pricing)
    listed = segments, plan.slot_effects, plan.names, qualities
    return Plan(fallback.pricing, "flat", *listed, engine, currency=plan.currency)


def _clicks(routed: Routed, outcome: Outcome) -> float:
    """Those that the winners can expect. Their two prices imply them, unless those are zero."""
    clicks, plan, entrants = 0.0, routed.runner.plan, routed.checked.entrants
    for ad in outcome["winners"]:
        if ad["price_per_click"]:
            clicks += ad["price_per_impression"] / ad["price_per_click"]
            continue
        bids = routed.checked.request.bids
        owners = [(bid.advertiser, bid.ad) for bid in bids or ()]
        name = ad["advertiser"]
        bid = owners.index((name, ad.get("ad"))) if bids else entrants.names.index(name)
        given = entrants.qualities
        quality = plan.qualities[entrants.advertisers[bid]] if given is None else given[bid]
        seen = (
            plan.slot_effects[ad["slot"] - 1] * plan.segments.click_effects[routed.checked.segment]
        )
        clicks += float(seen * quality)
    return clicks
