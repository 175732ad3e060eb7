"""What a running server holds: the files that it follows, its draws and its log."""

from __future__ import annotations

import asyncio
import logging
import os
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

from ibpa_assets.auction import Plan
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.messages import LONGEST_NAME, Offer
from ibpa_assets.protocol.parsing import split_batch
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.serving.decisions import DecisionLog
from ibpa_assets.serving.desk import Desk, Extras, load_lineup
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.groups import Groups
from ibpa_assets.serving.lineup import Decision, Lineup
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.metrics import Metrics, render
from ibpa_assets.serving.secret import given_secret, kept_secret
from ibpa_assets.serving.sharing import Link, LinkError, Report, SharedRetries
from ibpa_assets.serving.standing import StandingBids

POLL_SECONDS = 0.25
SYNC_SECONDS = 1.0  # the most of the decision log that a power cut should lose

logger = logging.getLogger("ibpa.serve")

# What changes whenever a file does. None is a missing file.
Stamp = tuple[int, ...] | None
_UNREAD: Stamp = ()  # equal to no file's stamp, so the file is read at the next look
_WRITING_LOG, _MENDING_LOG, _SYNCING_LOG = "writing the log", "mending the log", "syncing the log"
_WRITING_BIDS = "writing the standing bids"


class Service:
    """Auctions run on the event loop, one at a time. Files are read and written in threads."""

    def __init__(
        self,
        plan: Path,
        standing_bids: Path | None = None,
        log: Path | None = None,
        seed: int | None = None,
        extras: Extras | None = None,
    ) -> None:
        self._plan_path, self._extras = plan, extras or Extras()
        self._bids_path = standing_bids or plan.with_suffix(".standing-bids.json")
        loaders = [
            (self._extras.pilot, self._new_plan),
            (self._extras.shadow, self._new_shadow),
            (plan, self._new_plan),
            (self._bids_path, self._new_bids),
        ]
        self._loaders = {path: load for path, load in loaders if path}
        self._stamps = {path: _stamp(path) for path in self._loaders}
        self._faults: dict[Path | str, str] = {}
        self._refreshing = asyncio.Lock()
        self._bids = StandingBids(self._bids_path)
        lineup = load_lineup(plan, self._bids.offers, self._extras)
        draws, kept = _draws(seed, log)
        self._open_log = lambda draws: DecisionLog(log, draws, seed, kept) if log else None
        self._log = self._open_log(draws)
        self._link: Link | None = None
        self._bid_changes_seen = 0
        self.desk = Desk(self._made_ready(lineup), draws, self._log, on_decision=self._on_logged)
        if log:
            self.desk.retries.recall(log, time.time())
        self.groups = Groups(self.auctions)
        self.metrics = Metrics(self.desk, lambda: len(self.problems))

    def become_worker(self, link: Link) -> None:
        """In a copy of the process, before any request: draw and log apart from the others."""
        desk, self._link = self.desk, link
        desk.draws, desk.retries = desk.draws.another_run(), SharedRetries(link)
        desk.log = self._log = self._open_log(desk.draws)
        self._made_ready(desk.lineup)

    @property
    def in_force(self) -> LoadedPlan:
        return self.desk.lineup.main

    @property
    def problems(self) -> list[str]:
        others = self._link.problems if self._link else []
        return list(dict.fromkeys([*self._own_problems(), *others]))

    def _own_problems(self) -> list[str]:
        return [*self._faults.values(), *self.in_force.problems]

    def auction(self, body: bytes) -> bytes:
        return self.auctions([body])[0]

    def batch(self, body: bytes) -> bytes:
        return b"[%b]" % b",".join(self.auctions(split_batch(body), is_batch=True))

    def auctions(self, bodies: Sequence[bytes], is_batch: bool = False) -> list[bytes]:
        try:
            return self.desk.answer(bodies, time.time(), is_batch)
        except LinkError:
            raise
        except OSError as error:
            self._report(_WRITING_LOG, _no_log(error))
            raise

    def metrics_text(self) -> bytes:
        if self._link is None:
            return render([self.metrics.families()])
        # By reporting first, a worker makes sure that no later answer gives a lower count.
        self._link.report(report := self._own_report())
        return render([report.metrics, *self._link.metrics_of_others()])

    def _own_report(self) -> Report:
        return Report(self._own_problems(), self.metrics.families())

    def _on_logged(self, decision: Decision) -> None:
        self._faults.pop(_WRITING_LOG, None)
        self.metrics.count_auction(decision)

    async def change_bid(self, name: str, offer: Offer | None) -> bool:
        """Store or remove a standing bid, and put it in force. Returns whether there was one."""
        if not 0 < len(name) <= LONGEST_NAME:
            raise InputError(f"an advertiser's name has 1 to {LONGEST_NAME} characters")
        if offer is not None:
            self.in_force.reader.pack(name, offer)
        async with self._refreshing:
            try:
                had_one = await asyncio.to_thread(self._bids.change, name, offer)
            except OSError as error:
                self._report(_WRITING_BIDS, f"The last change of a standing bid failed: {error}")
                raise
            if self._link:
                self._link.count_bid_change()
            self._stamps[self._bids_path] = _UNREAD
            self.desk.lineup = await asyncio.to_thread(self._with_stored_bids)
            for source in (_WRITING_BIDS, self._bids_path):
                self._faults.pop(source, None)
        return had_one

    @property
    def is_behind(self) -> bool:
        """Whether another worker has changed a standing bid, so that a request must `catch_up`."""
        return bool(self._link and self._link.bid_changes_of_others() != self._bid_changes_seen)

    async def catch_up(self) -> None:
        async with self._refreshing:
            if self._link and self.is_behind:
                changes = self._link.bid_changes_of_others()
                await self._take_up(self._bids_path)
                self._bid_changes_seen = changes

    async def watch(self) -> None:
        """Until cancelled, follow the files in force, and keep the log on disk."""
        await asyncio.gather(
            _repeat(self.refresh, POLL_SECONDS),
            _repeat(self._mend_log, POLL_SECONDS),
            _repeat(self._sync_log, SYNC_SECONDS),
            _repeat(self._report_to_others, POLL_SECONDS),
        )

    async def _report_to_others(self) -> None:
        if self._link:
            self._link.report(self._own_report())

    async def _mend_log(self) -> None:
        try:
            if self._log:
                self._log.mend()
                self._faults.pop(_MENDING_LOG, None)
        except OSError as error:
            self._report(_MENDING_LOG, _no_log(error))

    async def _sync_log(self) -> None:
        try:
            if self._log and await self._log.sync():
                self._faults.pop(_SYNCING_LOG, None)
        except OSError as error:
            self._report(_SYNCING_LOG, f"The log's last lines may not be on disk: {error}")

    async def refresh(self) -> None:
        """Take up each file that has changed, or keep the old one and say why."""
        async with self._refreshing:
            for path in self._loaders:
                if _stamp(path) != self._stamps[path]:
                    await self._take_up(path)

    async def _take_up(self, path: Path) -> None:
        stamp = _stamp(path)
        try:
            self.desk.lineup = await asyncio.to_thread(self._loaders[path], path)
            self._faults.pop(path, None)
            stamp = stamp or _UNREAD  # A file that was put back may be gone again by now.
        except Exception as error:
            # Whatever is wrong with the new file, the old one still works.
            self._report(path, f"The last good version stays in force. {error}")
            if isinstance(error, OSError) or isinstance(error.__cause__, OSError):
                stamp = _UNREAD  # a full disk can clear while the file stays as it is
        self._stamps[path] = stamp

    def _new_plan(self, path: Path) -> Lineup:
        """A plan and its pilot change together, in whichever order their files are replaced."""
        lineup, pilot_path = self.desk.lineup, self._extras.pilot
        if pilot_path is None:
            return self._announced(lineup.with_plans(main=Plan.load(path)))
        pilot_file = PilotFile.load(pilot_path)
        if pilot_file.pilot.stopped:  # which must not wait for a plan that cannot be read
            lineup = self.desk.lineup = self._made_ready(lineup.with_pilot(pilot_file))
        plan = Plan.load(self._plan_path)
        pilot_file.require_treatment(plan, pilot_path)
        lineup = self._announced(lineup.with_pilot(pilot_file).with_plans(main=plan))
        for both in (self._plan_path, pilot_path):
            self._faults.pop(both, None)
        return lineup

    def _new_shadow(self, path: Path) -> Lineup:
        return self._made_ready(self.desk.lineup.with_plans(shadow=Plan.load(path)))

    def _new_bids(self, path: Path) -> Lineup:
        self._bids.reload()
        if path in self._faults:  # which is over, and is why any change failed
            self._faults.pop(_WRITING_BIDS, None)
        return self._with_stored_bids()

    def _with_stored_bids(self) -> Lineup:
        lineup, offers = self.desk.lineup, self._bids.offers
        return lineup if lineup.main.standing_bids == offers else lineup.with_bids(offers)

    def _made_ready(self, lineup: Lineup) -> Lineup:
        lineup.warm_up()
        if self._log:
            self._log.archive(lineup)
        return lineup

    def _announced(self, lineup: Lineup) -> Lineup:
        plan = self._made_ready(lineup).main.plan
        logger.info("Serving plan %s. %s%s", plan.hash, mechanism_note(plan), lineup_note(lineup))
        for problem in lineup.main.problems:
            logger.warning("%s", problem)
        return lineup

    def _report(self, source: Path | str, fault: str) -> None:
        if self._faults.get(source) != fault:
            logger.warning("%s", fault)
        self._faults[source] = fault

    def close(self) -> None:
        try:
            if self._log:
                self._log.close()
        except OSError as error:
            logger.error("The log's last lines may be lost: %s", error)


def mechanism_note(plan: Plan) -> str:
    if plan.mechanism:
        return f"Its mechanism is {plan.mechanism}."
    return "Its file does not say whether it is IBPA-robust or IBPA-matched."


def lineup_note(lineup: Lineup) -> str:
    """What runs beside the plan, as sentences that each start with a space."""
    note = ""
    if lineup.pilot_file:
        pilot = lineup.pilot_file.pilot
        does = "is stopped, and leaves all" if pilot.stopped else "leaves part"
        note += f" Pilot {pilot.id} {does} of the traffic to plan {pilot.control}."
    if lineup.shadow:
        note += f" Plan {lineup.shadow.plan.hash} runs in its shadow."
    if fallback := lineup.fallback:
        note += (
            f" An unknown segment is sold by {fallback.pricing},"
            f" with a reserve of {fallback.reserve:g}."
        )
    return note


def _no_log(error: OSError) -> str:
    """Without the file's name, which is new at each attempt."""
    return f"Auctions are refused until the log can be written: {error.strerror or error}"


async def _repeat(action: Callable[[], Awaitable[None]], seconds: float) -> None:
    while True:
        await asyncio.sleep(seconds)
        await action()


def _draws(seed: int | None, log: Path | None) -> tuple[Draws, str | None]:
    """The draws, and their secret if it is one to keep in the log's folder."""
    if seed is not None:
        return Draws.seeded(seed), None
    if given := given_secret("IBPA_SECRET"):
        return Draws(given), None
    secret = kept_secret(log) if log else secrets.token_hex()
    return Draws(secret), secret


def _stamp(path: Path) -> Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
