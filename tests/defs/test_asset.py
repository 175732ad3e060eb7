import dagster as dg
import pytest

from ibpa_assets.analysis.step import Found, step
from ibpa_assets.core.findings import Findings
from ibpa_assets.defs.recipe import recipe, step_recipe
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home, fetch_rows, open_warehouse
from ibpa_assets.warehouse.store import Table, as_rows
from tests.defs.helpers import materialize

HOSTILE = ["<script>alert(1)</script>", "x'); drop table bids;--", "=1+1", "![a](b) | *c*"]


NAMES = Table("names", "name VARCHAR, share DOUBLE")
TOTAL = Table("broken", "total BIGINT")


@step(warnings={"plausible": "A doubt."}, optional="audit")
def names() -> Found[list]:
    """Names as users write them."""
    findings = Findings(facts={"first": HOSTILE[0], "count": 4})
    findings.check("plausible", False, f"{HOSTILE[0]} looks odd.")
    return Found([{"name": name, "share": float("nan")} for name in HOSTILE], findings)


@step(checks={"sound": "An invariant."})
def broken() -> Found[list]:
    findings = Findings()
    findings.check("sound", False, "It sums to 2.")
    return Found([{"total": 2}], findings)


def after(making):
    raise AssertionError("an asset ran after a failed check")


names = step_recipe("test", names, as_rows(NAMES))
broken = step_recipe("test", broken, as_rows(TOTAL), also=["names"])
after = recipe("test", after, deps=["broken"])


def query(home, sql):
    with open_warehouse(Home(home)) as con:
        return [tuple(row.values()) for row in fetch_rows(con, sql)]


def test_hostile_names_reach_dagster_as_text(tmp_path):
    result = materialize([names], Settings(home=tmp_path))
    metadata = result.asset_materializations_for_node("names")[0].metadata
    assert [record.data["name"] for record in metadata["preview"].records] == HOSTILE
    assert metadata["first"] == dg.MetadataValue.text(HOSTILE[0])
    assert metadata["dagster/row_count"].value == metadata["count"].value == 4
    assert not any(isinstance(value, dg.MarkdownMetadataValue) for value in metadata.values())
    (check,) = result.get_asset_check_evaluations()
    assert check.description is None
    assert check.metadata["finding"] == dg.MetadataValue.text(f"{HOSTILE[0]} looks odd.")


def test_a_failed_warning_goes_on_and_a_failed_check_stops_what_follows(tmp_path):
    result = materialize([names, broken, after], Settings(home=tmp_path), raise_on_error=False)
    assert not result.success
    assert query(tmp_path, "SELECT asset FROM pipeline_steps") == [("names",)]
    assert query(tmp_path, "SELECT name, passed, severity FROM check_results ORDER BY 1") == [
        ("plausible", False, "warning"),
        ("sound", False, "error"),
    ]
    with pytest.raises(dg.Failure, match="after needs broken"):
        materialize([after], Settings(home=tmp_path))


def test_a_skipped_asset_leaves_no_old_table_or_verdict(tmp_path):
    materialize([names], Settings(home=tmp_path))
    materialize([names], Settings(home=tmp_path, skip="audit"))
    assert query(tmp_path, "SELECT skipped, tables FROM pipeline_steps") == [(True, [])]
    assert query(tmp_path, "FROM check_results") == []
    assert query(tmp_path, "FROM duckdb_tables() WHERE table_name = 'names'") == []
