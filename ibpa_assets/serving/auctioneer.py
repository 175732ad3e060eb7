"""Auctions from Python, by names and dictionaries."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import msgspec

from ibpa_assets.protocol.messages import Name, Offer, Outcome
from ibpa_assets.protocol.parsing import convert, convert_request
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.retries import Retries

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan

_RETRYING = threading.Lock()


class Auctioneer:
    """Runs a plan on requests shaped like the JSON of `POST /auction`.

    With a `seed`, the same requests in the same order give the same outcomes as `ibpa auction`.
    Without one the draws cannot be foreseen, as live traffic needs. Threads may share one.
    """

    def __init__(
        self,
        plan: Plan | str | PathLike[str],
        *,
        standing_bids: Mapping[str, Mapping[str, Any]] | None = None,
        seed: int | None = None,
    ) -> None:
        from ibpa_assets.auction import Plan

        self.plan = plan if isinstance(plan, Plan) else Plan.load(plan)
        self._in_force = LoadedPlan(self.plan, convert(standing_bids or {}, dict[Name, Offer]))
        for name, offer in self._in_force.standing_bids.items():
            self._in_force.reader.pack(name, offer)
        self._draws, self._retries = Draws.seeded(seed), Retries()

    def run(self, request: Mapping[str, Any]) -> Outcome:
        """The outcome of one auction. A request that cannot be used raises `InputError`."""
        checked = self._in_force.check(convert_request(request))
        if (key := checked.request.idempotency_key) is None:
            return self._in_force.decide(checked, self._draws, self._draws.next_nonce())
        body, now = repr(request).encode(), time.time()
        with _RETRYING:
            if (answer := self._retries.answer(key, body, now)) is None:
                outcome = self._in_force.decide(checked, self._draws, self._draws.next_nonce())
                self._retries.keep(key, body, answer := msgspec.json.encode(outcome), now)
        return cast(Outcome, msgspec.json.decode(answer))

    def menu(
        self, advertiser: str, quality: float | None = None, *, context: str | None = None
    ) -> list[dict[str, Any]]:
        """The tariffs that this advertiser can be offered, from the dearest to the cheapest.

        Under a plan with contexts they are those in `context`, or else in a typical one of level 1.
        """
        index = self._in_force.reader.index(advertiser)
        quality = convert({"quality": quality}, Offer).quality
        return self.plan.tariffs(
            index, quality, context=None if context is None else convert(context, str)
        )
