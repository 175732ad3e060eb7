"""What a running server holds: the plan and standing bids in force, its draws and its log."""

from __future__ import annotations

import asyncio
import logging
import os
import secrets
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

import msgspec

from ibpa_assets.auction import Plan
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.messages import (
    LONGEST_NAME,
    MOST_BATCH_BIDS,
    MOST_BATCH_EXPLANATIONS,
    Offer,
)
from ibpa_assets.protocol.parsing import split_batch
from ibpa_assets.protocol.requests import CheckedRequest
from ibpa_assets.serving.decisions import DecisionLog, given_secret, kept_secret
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.metrics import Metrics
from ibpa_assets.serving.standing import change_standing_bid, read_standing_bids

POLL_SECONDS = 0.25
SYNC_SECONDS = 1.0  # the most of the decision log that a power cut should lose

logger = logging.getLogger("ibpa.serve")

# What changes whenever a file does. None is a missing file.
Stamp = tuple[int, ...] | None
_UNREAD: Stamp = ()  # equal to no file's stamp, so the file is read at the next look
_WRITING_LOG, _SYNCING_LOG = "writing the log", "syncing the log"


class Service:
    """Auctions run on the event loop, one at a time. Files are read and written in threads."""

    def __init__(
        self,
        plan: Path,
        standing_bids: Path | None = None,
        log: Path | None = None,
        seed: int | None = None,
    ) -> None:
        self._plan_path = plan
        self._bids_path = standing_bids or plan.with_suffix(".standing-bids.json")
        self._stamps = {path: _stamp(path) for path in (self._plan_path, self._bids_path)}
        self._faults: dict[Path | str, str] = {}
        self._refreshing = asyncio.Lock()
        offers = read_standing_bids(self._bids_path) if self._stamps[self._bids_path] else {}
        self.in_force = LoadedPlan(Plan.load(plan), offers)
        self.in_force.warm_up()
        self._draws = _draws(seed, log)
        self._log = DecisionLog(log, self._draws, seed) if log else None
        if self._log:
            self._log.archive(self.in_force.plan)
        self.metrics = Metrics(lambda: self.in_force, lambda: len(self.problems))

    @property
    def problems(self) -> list[str]:
        return [*self._faults.values(), *self.in_force.problems]

    def auction(self, body: bytes) -> bytes:
        return self._decide([body], [self.in_force.read(body)])[0]

    def batch(self, body: bytes) -> bytes:
        """Every request is checked before any is run, so a refused batch has decided nothing."""
        bodies = split_batch(body)
        requests, bids = [], 0
        for position, part in enumerate(bodies):
            try:
                requests.append(self.in_force.read(part))
            except InputError as error:
                raise InputError(f"request {position + 1}: {error.cause}", error.remedy) from None
            bids += len(requests[-1].entrants.names)
            if bids > MOST_BATCH_BIDS:
                raise InputError(f"the batch has over {MOST_BATCH_BIDS:,} bids", "Split it.")
        if sum(checked.request.explain for checked in requests) > MOST_BATCH_EXPLANATIONS:
            raise InputError(
                f"the batch asks for over {MOST_BATCH_EXPLANATIONS} explanations", "Split it."
            )
        return b"[%b]" % b",".join(self._decide(bodies, requests))

    def _decide(self, bodies: Sequence[bytes], requests: Sequence[CheckedRequest]) -> list[bytes]:
        """Run the auctions, and log them before any is answered."""
        draws = self._draws
        outcomes = [self.in_force.decide(each, draws, draws.next_nonce()) for each in requests]
        answers = [msgspec.json.encode(outcome) for outcome in outcomes]
        if self._log and outcomes:
            try:
                self._log.record(self.in_force, list(zip(bodies, answers, strict=True)))
            except OSError as error:
                # Then a gap in a log's nonces can only mean that lines were removed.
                self._draws.rewind(outcomes[0]["nonce"])
                fault = f"Auctions are refused until the log can be written: {error}"
                self._report(_WRITING_LOG, fault)
                raise
            self._faults.pop(_WRITING_LOG, None)
        for checked, outcome in zip(requests, outcomes, strict=True):
            self.metrics.count_auction(checked, outcome)
        return answers

    async def change_bid(self, name: str, offer: Offer | None) -> bool:
        """Store or remove a standing bid, and put it in force. Returns whether there was one."""
        if not 0 < len(name) <= LONGEST_NAME:
            raise InputError(f"an advertiser's name has 1 to {LONGEST_NAME} characters")
        if offer is not None:
            self.in_force.reader.pack(name, offer)
        async with self._refreshing:
            had_one = await asyncio.to_thread(change_standing_bid, self._bids_path, name, offer)
            self._stamps[self._bids_path] = _UNREAD
        await self.refresh()
        return had_one

    async def watch(self) -> None:
        """Until cancelled, follow the plan and the standing bids, and keep the log on disk."""
        await asyncio.gather(
            _repeat(self.refresh, POLL_SECONDS), _repeat(self._sync_log, SYNC_SECONDS)
        )

    async def _sync_log(self) -> None:
        try:
            if self._log and await self._log.sync():
                self._faults.pop(_SYNCING_LOG, None)
        except OSError as error:
            self._report(_SYNCING_LOG, f"The log's last lines may not be on disk: {error}")

    async def refresh(self) -> None:
        """Take up a changed plan or file of standing bids, or keep the old one and say why."""
        async with self._refreshing:
            loaders = {self._plan_path: self._new_plan, self._bids_path: self._new_bids}
            for path, load in loaders.items():
                if (stamp := _stamp(path)) == self._stamps[path]:
                    continue
                try:
                    self.in_force = await asyncio.to_thread(load)
                    self._faults.pop(path, None)
                except Exception as error:
                    # Whatever is wrong with the new file, the old one still works.
                    self._report(path, f"The last good version stays in force. {error}")
                    if isinstance(error, OSError) or isinstance(error.__cause__, OSError):
                        stamp = _UNREAD  # a full disk can clear while the file stays as it is
                self._stamps[path] = stamp

    def _new_plan(self) -> LoadedPlan:
        in_force = LoadedPlan(Plan.load(self._plan_path), self.in_force.standing_bids)
        in_force.warm_up()
        if self._log:
            self._log.archive(in_force.plan)
        logger.info("Serving plan %s. %s", in_force.plan.hash, mechanism_note(in_force.plan))
        for problem in in_force.problems:
            logger.warning("%s", problem)
        return in_force

    def _new_bids(self) -> LoadedPlan:
        if not self.in_force.standing_bids and _stamp(self._bids_path) is None:
            return self.in_force
        return LoadedPlan(self.in_force.plan, read_standing_bids(self._bids_path), self.in_force)

    def _report(self, source: Path | str, fault: str) -> None:
        if self._faults.get(source) != fault:
            logger.warning("%s", fault)
        self._faults[source] = fault

    def close(self) -> None:
        if self._log:
            self._log.close()


def mechanism_note(plan: Plan) -> str:
    if plan.mechanism:
        return f"Its mechanism is {plan.mechanism}."
    return "Its file does not say whether it is IBPA-robust or IBPA-matched."


async def _repeat(action: Callable[[], Awaitable[None]], seconds: float) -> None:
    while True:
        await asyncio.sleep(seconds)
        await action()


def _draws(seed: int | None, log: Path | None) -> Draws:
    if seed is not None:
        return Draws.seeded(seed)
    secret = given_secret("IBPA_SECRET")
    if secret is None:
        secret = kept_secret(log) if log else secrets.token_hex()
    return Draws(secret)


def _stamp(path: Path) -> Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
