"""What a running server holds: the plan and standing bids in force, its draws and its log."""

from __future__ import annotations

import asyncio
import logging
import os
import secrets
from collections.abc import Sequence
from pathlib import Path

import msgspec

from ibpa_assets.auction import Plan
from ibpa_assets.errors import InputError
from ibpa_assets.serving.decisions import DecisionLog, given_secret, kept_secret
from ibpa_assets.serving.desk import Desk, Lot
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.messages import (
    LONGEST_NAME,
    MOST_BATCH_BIDS,
    MOST_BATCH_EXPLANATIONS,
    Offer,
)
from ibpa_assets.serving.metrics import Metrics
from ibpa_assets.serving.parsing import split_batch
from ibpa_assets.serving.standing import change_standing_bid, read_standing_bids

POLL_SECONDS = 0.25

logger = logging.getLogger("ibpa.serve")

Stamp = tuple[int, ...] | None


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
        self._faults: dict[Path | None, str] = {}
        self._refreshing = asyncio.Lock()
        offers = read_standing_bids(self._bids_path) if self._stamps[self._bids_path] else {}
        self.desk = Desk(Plan.load(plan), offers)
        self.desk.warm_up()
        self._draws = _draws(seed, log)
        self._log = DecisionLog(log, self._draws, seed) if log else None
        if self._log:
            self._log.archive(self.desk.plan)
        self.metrics = Metrics(lambda: self.desk, lambda: len(self.problems))

    @property
    def problems(self) -> list[str]:
        return [*self._faults.values(), *self.desk.problems]

    def auction(self, body: bytes) -> bytes:
        return self._settle([body], [self.desk.read(body)])[0]

    def batch(self, body: bytes) -> bytes:
        """Every request is checked before any is run, so a refused batch has decided nothing."""
        bodies, lots, bids = split_batch(body), [], 0
        for position, part in enumerate(bodies):
            try:
                lots.append(self.desk.read(part))
            except InputError as error:
                raise InputError(f"request {position + 1}: {error.cause}", error.remedy) from None
            bids += len(lots[-1].entrants.names)
            if bids > MOST_BATCH_BIDS:
                raise InputError(f"the batch has over {MOST_BATCH_BIDS:,} bids", "Split it.")
        if sum(lot.request.explain for lot in lots) > MOST_BATCH_EXPLANATIONS:
            raise InputError(
                f"the batch asks for over {MOST_BATCH_EXPLANATIONS} explanations", "Split it."
            )
        return b"[%b]" % b",".join(self._settle(bodies, lots))

    def _settle(self, bodies: Sequence[bytes], lots: Sequence[Lot]) -> list[bytes]:
        outcomes = [self.desk.settle(lot, self._draws, self._draws.next_nonce()) for lot in lots]
        answers = [msgspec.json.encode(outcome) for outcome in outcomes]
        if self._log and outcomes:
            try:
                self._log.record(self.desk, list(zip(bodies, answers, strict=True)))
            except OSError as error:
                # Then a gap in a log's nonces can only mean that lines were removed.
                self._draws.rewind(outcomes[0]["nonce"])
                self._report(None, f"Auctions are refused until the log can be written: {error}")
                raise
            self._faults.pop(None, None)
        for lot, outcome in zip(lots, outcomes, strict=True):
            self.metrics.count_auction(len(lot.entrants.names), outcome)
        return answers

    async def change_bid(self, name: str, offer: Offer | None) -> bool:
        """Store or remove a standing bid, and put it in force. Returns whether there was one."""
        if not 0 < len(name) <= LONGEST_NAME:
            raise InputError(f"an advertiser's name has 1 to {LONGEST_NAME} characters")
        if offer is not None:
            self.desk.reader.standing(name, offer)
        async with self._refreshing:
            had_one = await asyncio.to_thread(change_standing_bid, self._bids_path, name, offer)
            self._stamps[self._bids_path] = ()
        await self.refresh()
        return had_one

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            await self.refresh()

    async def refresh(self) -> None:
        """Take up a changed plan or file of standing bids, or keep the old one and say why."""
        async with self._refreshing:
            for path, load in (self._plan_path, self._new_plan), (self._bids_path, self._new_bids):
                if (stamp := _stamp(path)) == self._stamps[path]:
                    continue
                try:
                    self.desk = await asyncio.to_thread(load)
                    self._faults.pop(path, None)
                except Exception as error:
                    # Whatever is wrong with the new file, the old one still works.
                    self._report(path, f"The last good version stays in force. {error}")
                    if isinstance(error, OSError) or isinstance(error.__cause__, OSError):
                        stamp = ()  # Try again: a full disk can clear while the file stays as is.
                self._stamps[path] = stamp

    def _new_plan(self) -> Desk:
        desk = Desk(Plan.load(self._plan_path), self.desk.offers)
        desk.warm_up()
        if self._log:
            self._log.archive(desk.plan)
        logger.info("Serving plan %s.", desk.plan.hash)
        for problem in desk.problems:
            logger.warning("%s", problem)
        return desk

    def _new_bids(self) -> Desk:
        if not self.desk.offers and _stamp(self._bids_path) is None:
            return self.desk
        return Desk(self.desk.plan, read_standing_bids(self._bids_path), self.desk)

    def _report(self, source: Path | None, fault: str) -> None:
        if self._faults.get(source) != fault:
            logger.warning("%s", fault)
        self._faults[source] = fault

    def close(self) -> None:
        if self._log:
            self._log.close()


def _draws(seed: int | None, log: Path | None) -> Draws:
    if seed is not None:
        return Draws.seeded(seed)
    return Draws(given_secret("IBPA_SECRET") or (kept_secret(log) if log else secrets.token_hex()))


def _stamp(path: Path) -> Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
