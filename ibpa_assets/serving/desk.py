"""From requests to logged answers: the part that the server and a file of requests share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path

import msgspec

from ibpa_assets.auction import Plan
from ibpa_assets.auction.storage import TODAYS_PLAN
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.formats import Fallback
from ibpa_assets.protocol.messages import MOST_BATCH_BIDS, MOST_BATCH_EXPLANATIONS, Offer
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.serving.decisions import DecisionLog
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.lineup import Decision, Lineup, Routed, fallback_of
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.retries import Retries, key_of, require_same


@dataclass(frozen=True)
class Extras:
    """What runs beside a plan: the files of a pilot and of a shadow plan, and lenient reading."""

    pilot: Path | None = None
    shadow: Path | None = None
    lenient: bool = False


def load_lineup(plan: Path, standing_bids: dict[str, Offer], extras: Extras) -> Lineup:
    lineup = Lineup(LoadedPlan(Plan.load(plan), standing_bids))
    if extras.pilot:
        lineup = lineup.with_pilot(pilot_file := PilotFile.load(extras.pilot))
        pilot_file.require_treatment(lineup.main.plan, extras.pilot)
    if extras.shadow:
        lineup = lineup.with_plans(shadow=Plan.load(extras.shadow))
    return replace(lineup, fallback=_fallback(lineup, plan)) if extras.lenient else lineup


def _fallback(lineup: Lineup, plan: Path) -> Fallback:
    """From the control, the plan itself or the file beside it. Without any, GSP with no reserve."""
    plans = [each.plan for each in (lineup.control, lineup.main) if each]
    if (beside := plan.with_name(TODAYS_PLAN)).exists():
        plans.append(Plan.load(beside))
    return next((fallback_of(each) for each in plans if not each.takes_values), Fallback())


@dataclass
class Desk:
    """It decides with whichever `lineup` it holds.

    Attributes:
        is_live: Whether requests are for now, so that none may give its own time.
        explain: Whether to explain every outcome.
        on_decision: Is told of each auction once it is logged.
        repeated: How many retries it has answered.
    """

    lineup: Lineup
    draws: Draws
    log: DecisionLog | None = None
    is_live: bool = True
    explain: bool = False
    on_decision: Callable[[Decision], None] | None = None
    retries: Retries = field(default_factory=Retries)
    repeated: int = 0

    def answer(self, bodies: Sequence[bytes], now: float, is_batch: bool = False) -> list[bytes]:
        """Every request is checked before any is run, and logged before any is answered.

        So after an `InputError`, or an `OSError` from the log, nothing has been decided.
        """
        read = self._read_usable(bodies, now)
        keys = [each.checked.request.idempotency_key for each in read]
        keys += map(key_of, bodies[len(read) :])
        if len(read) == len(bodies) and not any(keys):
            return self._decide(read)
        with self.retries.claimed(set(filter(None, keys))):
            return self._answer_once(bodies, keys, read, now, is_batch)

    def _read_usable(self, bodies: Sequence[bytes], now: float) -> list[Routed]:
        """Up to the first that is unusable or makes too many bids, which may yet be a retry."""
        read: list[Routed] = []
        bids = 0
        with suppress(InputError):
            for body in bodies:
                routed = self._read(body, now)
                if (bids := bids + len(routed.checked.entrants.names)) > MOST_BATCH_BIDS:
                    break
                read.append(routed)
        return read

    def _answer_once(
        self,
        bodies: Sequence[bytes],
        keys: Sequence[str | None],
        read: Sequence[Routed],
        now: float,
        is_batch: bool,
    ) -> list[bytes]:
        """Decide those that are no retries. The first few have been `read`."""
        answers: list[bytes | int] = []  # an earlier answer, or a place among the new requests
        new: list[Routed] = []
        places: dict[str, int] = {}
        bids = 0
        for position, (body, key) in enumerate(zip(bodies, keys, strict=True)):
            try:
                if key in places:
                    require_same(key, new[places[key]].body == body)
                    answers.append(places[key])
                elif key and (earlier := self.retries.answer(key, body, now)):
                    answers.append(earlier)
                else:
                    answers.append(places.setdefault(key, len(new)) if key else len(new))
                    new.append(read[position] if position < len(read) else self._read(body, now))
                    bids += len(new[-1].checked.entrants.names)
            except InputError as error:
                if not is_batch:
                    raise
                raise InputError(f"request {position + 1}: {error.cause}", error.remedy) from None
            if bids > MOST_BATCH_BIDS:
                raise InputError(f"the batch has over {MOST_BATCH_BIDS:,} bids", "Split it.")
        outcomes = self._decide(new)
        for key, place in places.items():
            self.retries.keep(key, new[place].body, outcomes[place], now)
        self.repeated += len(bodies) - len(new)
        return [outcomes[each] if isinstance(each, int) else each for each in answers]

    def _read(self, body: bytes, now: float) -> Routed:
        routed = self.lineup.read(body, now)
        if self.is_live and routed.checked.request.time is not None:
            raise InputError("a server takes no time from a request", "Leave the field out.")
        routed.checked.request.explain |= self.explain
        return routed

    def _decide(self, requests: Sequence[Routed]) -> list[bytes]:
        if sum([each.checked.request.explain for each in requests]) > MOST_BATCH_EXPLANATIONS:
            cause = f"the batch asks for over {MOST_BATCH_EXPLANATIONS} explanations"
            raise InputError(cause, "Split it.")
        lineup, draws = self.lineup, self.draws
        nonces = [draws.next_nonce() for _ in requests]
        try:
            decisions = list(map(lineup.decide, requests, repeat(draws), nonces))
            outcomes = [msgspec.json.encode(each.outcome) for each in decisions]
            if self.log and decisions:
                self.log.record(lineup, decisions, outcomes)
        except Exception:
            # Then a gap in a log's nonces can only mean that lines were removed.
            draws.rewind(nonces[0])
            raise
        if self.on_decision:
            for decision in decisions:
                self.on_decision(decision)
        return outcomes
