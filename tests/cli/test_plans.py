"""`ibpa plans`, after somebody has tidied up in MLflow."""

from ibpa_assets.auction import Plan
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home
from tests.tracking.test_store import register


def test_a_rollback_passes_over_what_was_deleted_in_mlflow(own_home, ibpa, tmp_path):
    home = Home(own_home)
    registry = Registry(Tracking(home), "ibpa-plan")
    for content in "bcde":
        register(registry, tmp_path, content)
    for content in "ce":  # Versions 2 and 4 are never in force.
        registry.follow(content)
    today = home.published / "today.ibpa"
    facts = {"hash": Plan.load(today).hash, "rule": "gsp", "synthetic": False}
    registry.register(today, facts, [], {})
    assert ibpa("plans", "promote", 6, "--home", own_home).status == 0
    registry.tag(6, replaced=5)
    registry.client.delete_model_version("ibpa-plan", "5")
    assert registry.predecessor(6).version == 3
    registry.client.delete_model_version("ibpa-plan", "3")
    for version, tag in (("6", "status"), ("2", "rule"), ("2", "failed_checks")):
        registry.client.delete_model_version_tag("ibpa-plan", version, tag)
    assert ibpa("plans", "rollback", "--home", own_home, "--json").json["version"] == 1
    assert Plan.load(home.plan).hash == registry.get(1).hash
    assert "--force" in ibpa("plans", "promote", 2, "--home", own_home).stderr
