"""Plans as versions in MLflow's registry.

The plan in force is the home's plan.ibpa, because that is what servers read. The `champion` alias
is moved only after that file is, and `follow` mends it if a run was killed in between.
"""

from __future__ import annotations

import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.tracking.outages import without_password
from ibpa_assets.tracking.plan_model import save_plan_model
from ibpa_assets.tracking.store import Tracking, short_text

EXPERIMENT = "plans"
ALIAS = "champion"
UNKNOWN = "unknown"
# Every version's run has the file. Early versions have no model or no market beside it.
_FILE, _MODEL, _MARKET = "plan.ibpa", "model", "market.npz"


@dataclass(frozen=True)
class PlanVersion:
    """`status` is `candidate` until first published, then `promoted`, or `withdrawn` by hand.

    Anyone can delete a version's tags in MLflow. What they said is then `UNKNOWN`.
    """

    version: int
    created: datetime
    run_id: str
    hash: str
    rule: str
    status: str
    failed_checks: tuple[str, ...]
    synthetic: bool
    last_day: str | None  # of the logs that it was estimated from
    replaced: int | None  # the champion that it took over from

    @classmethod
    def of(cls, entry: Any) -> PlanVersion:
        tags = entry.tags
        return cls(
            int(entry.version),
            datetime.fromtimestamp(entry.creation_timestamp // 1000, UTC),
            entry.run_id,
            tags["hash"],
            tags.get("rule", UNKNOWN),
            tags.get("status", UNKNOWN),
            tuple(json.loads(tags["failed_checks"])) if "failed_checks" in tags else (UNKNOWN,),
            tags.get("synthetic") == "True",
            tags.get("last_day"),
            int(tags["replaced"]) if "replaced" in tags else None,
        )


class Registry:
    """The versions of the plan called `name`."""

    def __init__(self, tracking: Tracking, name: str) -> None:
        if tracking.scenario:
            raise RuntimeError(f"the scenario {tracking.scenario} may not use the plan registry")
        self.tracking, self.client, self.name = tracking, tracking.client, name

    def versions(self) -> list[PlanVersion]:
        """Oldest first."""
        entries, token = [], None
        while True:
            page = self.client.search_model_versions(f"name = '{self.name}'", page_token=token)
            entries += [entry for entry in page if "hash" in entry.tags]
            if not (token := page.token):
                return sorted(map(PlanVersion.of, entries), key=lambda plan: plan.version)

    def get(self, version: int) -> PlanVersion:
        for known in self.versions():
            if known.version == version:
                return known
        raise InputError(f"there is no plan version {version}", "`ibpa plans` lists them.")

    def find(self, plan_hash: str | None) -> PlanVersion | None:
        return next((known for known in self.versions() if known.hash == plan_hash), None)

    def predecessor(self, version: int) -> PlanVersion | None:
        """The last champion before this version that was not withdrawn.

        Deleting a version in MLflow breaks the line of succession. It is then taken up at the
        newest older version that has been in force.
        """
        versions, seen = {known.version: known for known in self.versions()}, {version}
        while (later := versions.get(version)) and later.replaced and later.replaced not in seen:
            seen.add(version := later.replaced)
            if version in versions and versions[version].status != "withdrawn":
                return versions[version]
        if version in versions:
            return None
        older = [known for number, known in versions.items() if number < version]
        promoted = [known for known in older if known.status == "promoted"]
        unmarked = [known for known in older if known.status == UNKNOWN and not known.failed_checks]
        return next(reversed(promoted or unmarked), None)

    def register(
        self,
        file: Path,
        facts: Mapping[str, Any],
        failed_checks: list[str],
        metrics: Mapping[str, float],
        market: Path | None = None,
    ) -> PlanVersion:
        """Add a plan, described by at least its hash, rule and synthetic. It keeps one version."""
        failed = json.dumps(failed_checks)
        if known := self.find(facts["hash"]):
            self.tag(known.version, failed_checks=failed)
            return self.get(known.version)
        with self.tracking.home.scratch() as scratch:
            files = scratch / "files"
            save_plan_model(file, files / _MODEL)
            shutil.copyfile(file, files / _FILE)
            if market is not None:
                shutil.copyfile(market, files / _MARKET)
            run_id = self.tracking.log_run(
                EXPERIMENT,
                f"{facts['rule']} {facts['hash'][:12]}",
                params=facts,
                metrics=[(name, value, 0) for name, value in metrics.items()],
                files=files,
            )
        if self._model() is None:
            self.client.create_once(
                self._model, "create_registered_model", self.name, description="IBPA auction plans"
            )
        tags = {key: short_text(value) for key, value in facts.items() if value is not None}
        tags |= {"status": "candidate", "failed_checks": failed}
        source = f"runs:/{run_id}/{_MODEL}"
        find = partial(self.find, facts["hash"])
        made = self.client.create_once(
            find, "create_model_version", self.name, source, run_id, tags
        )
        return self.get(int(made.version))

    def tag(self, version: int, **tags: Any) -> None:
        for key, value in tags.items():
            self.client.set_model_version_tag(self.name, str(version), key, str(value))

    def follow(self, plan_hash: str | None) -> PlanVersion | None:
        """Point the alias at the published plan, and return that plan's version if it has one."""
        published, model = self.find(plan_hash), self._model()
        if published is None or model is None:
            return None
        before = model.aliases.get(ALIAS)
        if before is None or int(before) != published.version:
            # Going back to an earlier champion keeps its place in the line of succession.
            if before is not None and published.status == "candidate":
                self.tag(published.version, replaced=before)
            self.tag(published.version, status="promoted")
            self.client.set_registered_model_alias(self.name, ALIAS, str(published.version))
        return self.get(published.version)

    def download_market(self, plan: PlanVersion, folder: Path) -> Path | None:
        """The market that the plan was fitted to, if it was registered with one."""
        return self.download(plan, folder, _MARKET) if self._has_file(plan, _MARKET) else None

    def download(self, plan: PlanVersion, folder: Path, name: str = _FILE) -> Path:
        from mlflow.artifacts import download_artifacts
        from mlflow.exceptions import MlflowException

        target = folder / str(plan.version)
        target.mkdir(exist_ok=True)
        # By its address: asked by run id, MLflow reports an outage as a missing file.
        source = f"{self.client.get_run(plan.run_id).info.artifact_uri}/{name}"
        options = {"dst_path": str(target), "tracking_uri": self.tracking.uri}
        try:
            return Path(self.client.patiently(download_artifacts, source, **options))
        except (MlflowException, OSError) as error:
            if self._has_file(plan, name):
                said = without_password(str(error))
                raise OSError(f"plan version {plan.version} cannot be fetched: {said}") from error
            cause = f"the file of plan version {plan.version} is gone from MLflow's artifacts"
            raise InputError(cause, "Restore it, or choose another version.") from error

    def _has_file(self, plan: PlanVersion, name: str) -> bool:
        return any(file.path == name for file in self.client.list_artifacts(plan.run_id))

    def _model(self) -> Any:
        return next(iter(self.client.search_registered_models(f"name = '{self.name}'")), None)
