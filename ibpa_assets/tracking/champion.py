"""The plan in force in a home, and putting another in its place by hand."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ibpa_assets.errors import InputError
from ibpa_assets.tracking.registry import PlanVersion, Registry
from ibpa_assets.warehouse import Home, current_release, read_manifest, republish
from ibpa_assets.warehouse.manifest import caution_on


@dataclass(frozen=True)
class Champion:
    """What a release's manifest says of its plan.

    A `vetted` plan passed its checks on real logs or was chosen by hand. Only a plan that passes
    every check can replace it. No run replaces one that is `held`, as it is after a rollback.
    """

    version: int
    hash: str
    vetted: bool
    synthetic: bool
    held: bool = False


def champion_of(home: Home) -> Champion | None:
    if not home.plan.exists():
        return None
    try:
        return Champion(**read_manifest(home.published)["provenance"]["plan"])
    except (InputError, KeyError, TypeError):
        return None


def put_in_force(registry: Registry, chosen: PlanVersion, *, withdraw_current: bool) -> bool:
    """Publish the last release again with another plan. A run in progress need not end first.

    With `withdraw_current` it is a rollback, and the plan is held. Returns whether the plan's own
    market was found, and published with it.
    """
    from ibpa_assets.auction import Plan

    home = registry.tracking.home
    with home.lock("publish", on_wait=lambda: None), home.scratch() as scratch:
        current_release(home)
        file = registry.download(chosen, scratch)
        if Plan.load(file).hash != chosen.hash:
            cause = f"the file of plan version {chosen.version} holds another plan"
            raise InputError(cause, "Restore MLflow's artifacts, or choose another version.")
        before = champion_of(home)
        outgoing = registry.follow(before.hash if before else None)
        vetted, synthetic = not chosen.synthetic, chosen.synthetic
        after = Champion(chosen.version, chosen.hash, vetted, synthetic, held=withdraw_current)
        if withdraw_current and outgoing and outgoing.hash != chosen.hash:
            # First, so that no run can promote it again in between.
            registry.tag(outgoing.version, status="withdrawn")
        tables = {"promotion": [_by_hand(home, after)]}
        cautions = {home.candidate.name: caution_on(home.candidate)}  # and none on the choice
        provenance = {"plan": asdict(after), "cautions": cautions}
        market = registry.download_market(chosen, scratch) or _released_market(registry, chosen)
        files = {home.plan.name: file} | ({home.market.name: market} if market else {})
        republish(home, files, tables=tables, provenance=provenance)
        registry.follow(chosen.hash)
    return market is not None


def release_hold(home: Home) -> Champion:
    """Let runs replace the plan in force again."""
    with home.lock("publish", on_wait=lambda: None):
        current_release(home)
        if (champion := champion_of(home)) is None or not champion.held:
            raise InputError("no plan is held", "A plan is held after `ibpa plans rollback`.")
        republish(home, {}, provenance={"plan": asdict(replace(champion, held=False))})
    return champion


def _released_market(registry: Registry, plan: PlanVersion) -> Path | None:
    """For a version with no market in the registry: that which its own run published, if kept."""
    home = registry.tracking.home
    made_by = registry.client.get_run(plan.run_id).data.params.get("dagster_run_id")
    for release in sorted(home.releases.iterdir()):
        with suppress(InputError, KeyError):
            if read_manifest(release)["provenance"]["dagster_run_id"] == made_by:
                return release / home.market.name
    return None


def _by_hand(home: Home, champion: Champion) -> dict[str, object]:
    from ibpa_assets.warehouse import fetch_rows, open_published

    with open_published(home) as con:
        (row,) = fetch_rows(con, "FROM promotion")
    return row | {
        "promoted": row["hash"] == champion.hash,
        "champion_version": champion.version,
        "champion_hash": champion.hash,
        "reason": f"Version {champion.version} was put in force by hand.",
    }
