"""The last fit of each curve: to use again if nothing changed, or else to start from."""

from __future__ import annotations

import hashlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ibpa_assets.defs.step import Step
from ibpa_assets.errors import InputError
from ibpa_assets.pricing import CurveTask, RevenueCurve
from ibpa_assets.tracking.code import code_version


@dataclass(frozen=True)
class Fit:
    curve: RevenueCurve
    code_version: str
    warm: bool
    run_id: str

    def answers(self, task: CurveTask, warm_allowed: bool) -> bool:
        """A warm fit depends on earlier runs, so it cannot stand in for one from scratch."""
        same = self.curve.fingerprint == task.fingerprint and self.code_version == solver_version()
        return same and (warm_allowed or not self.warm)


def solver_version() -> str:
    return code_version("market", "pricing")


class CurveMemory:
    def __init__(self, step: Step) -> None:
        self.step = step
        step.sql("results/curve_memory.sql")

    def recall(self, key: str) -> Fit | None:
        """None if there is no such fit, or its file is lost or damaged."""
        for row in self.step.rows("FROM _curve_memory WHERE curve = ?", [key]):
            try:
                curve = RevenueCurve.load(self._file(key))
            except InputError:
                return None
            if curve.fingerprint == row["fingerprint"]:
                return Fit(curve, row["code_version"], row["warm"], row["mlflow_run_id"])
        return None

    def keep(self, key: str, fit: Fit) -> None:
        """In this order, a killed run never leaves a row that describes another file."""
        self.step.con.execute("DELETE FROM _curve_memory WHERE curve = ?", [key])
        fit.curve.save(self._file(key))
        self.step.con.execute(
            "INSERT INTO _curve_memory VALUES (?, ?, ?, ?, ?)",
            [key, fit.curve.fingerprint, fit.code_version, fit.warm, fit.run_id],
        )

    def forget_all_but(self, keys: Collection[str]) -> None:
        self.step.con.execute("DELETE FROM _curve_memory WHERE curve NOT IN ?", [list(keys)])
        for file in set(self._file("").parent.iterdir()) - set(map(self._file, keys)):
            file.unlink()

    def _file(self, key: str) -> Path:
        name = hashlib.sha256(key.encode()).hexdigest()[:24]
        return self.step.pipeline.work_file(f"curves/{name}.npz")
