"""A pilot as one JSON file. It holds its control plan, so that a copy is all a server needs."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from ibpa_assets.auction import Plan
from ibpa_assets.core.files import read_json_bytes, write_atomically
from ibpa_assets.errors import InputError
from ibpa_assets.pilot.terms import Pilot
from ibpa_assets.protocol.formats import check_format
from ibpa_assets.protocol.parsing import decode

_FORMAT, _VERSION = "ibpa-pilot", 1
_REMEDY = "Use the file as `ibpa pilot design` wrote it."


class _Stored(msgspec.Struct, forbid_unknown_fields=True):
    format: str
    version: int
    id: str
    pilot: Pilot
    control_plan: bytes


class PilotFile(NamedTuple):
    pilot: Pilot
    control: Plan

    @classmethod
    def load(cls, path: Path) -> PilotFile:
        content = read_json_bytes(path)
        try:
            check_format(content, _FORMAT, _VERSION)
            stored = decode(content, msgspec.json.Decoder(_Stored))
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "control").write_bytes(stored.control_plan)
                control = Plan.load(Path(folder, "control"))
        except InputError as error:
            remedy = error.remedy if error.remedy == "Upgrade ibpa." else _REMEDY
            raise InputError(error.cause, remedy, path) from None
        if (stored.id, control.hash) != (stored.pilot.id, stored.pilot.control):
            raise InputError("the pilot has been changed since it was designed", _REMEDY, path)
        return cls(stored.pilot, control)

    def save(self, path: Path) -> None:
        with tempfile.TemporaryDirectory() as folder:
            self.control.save(Path(folder, "control"))
            control = Path(folder, "control").read_bytes()
        stored = _Stored(_FORMAT, _VERSION, self.pilot.id, self.pilot, control)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Through any link, and readable as before, since a server may run as another user.
        mode = path.stat().st_mode if path.exists() else 0o644
        write_atomically(path.resolve(), msgspec.json.format(msgspec.json.encode(stored)), mode)

    def require_treatment(self, plan: Plan, path: Path) -> None:
        """Refuse a plan that the pilot at `path` was not designed for."""
        pilot = self.pilot
        if pilot.treatment not in (None, plan.hash) and not pilot.stopped:
            raise InputError(
                f"this pilot is of plan {pilot.treatment}, and not of plan {plan.hash}",
                "Serve the plan that it was designed for, or design another pilot. A decision log"
                " keeps every plan that it has served in its folder plans.",
                path,
            )
        if plan.currency and pilot.currency and plan.currency != pilot.currency:
            cause = f"this pilot is in {pilot.currency}, and the plan is in {plan.currency}"
            raise InputError(cause, "Design a pilot from the plan's own run.", path)


def stop_pilot(path: Path, reason: str) -> None:
    """Servers that follow this file put every request back on the control."""
    pilot, control = PilotFile.load(path)
    if not pilot.stopped:
        PilotFile(replace(pilot, stopped=reason), control).save(path)
