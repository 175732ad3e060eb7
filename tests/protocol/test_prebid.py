"""Exported floors, as Prebid.js's published floors module reads them."""

import csv
import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ibpa_assets.protocol import prebid
from ibpa_assets.rehearsal.floors import FloorTable
from ibpa_assets.warehouse import Home
from ibpa_assets.warehouse.rehearsing import PublishedAuctions
from tests.learning.logs import contexts_of

NAMES = [f"Slot {n}" for n in range(30)] + ["a|b", "=1+1", "*", "slot 0"]


@pytest.fixture(scope="module")
def seen_by_bidders(tmp_path_factory):
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("Node and npm are not installed, so Prebid.js cannot be run")
    folder = shutil.copytree(
        Path(__file__).with_name("prebid"), tmp_path_factory.mktemp("js") / "p"
    )
    install = "npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"
    subprocess.run(install, cwd=folder, check=True, capture_output=True)

    def ask(floors, impressions, custom):
        given = json.dumps({"floors": floors, "impressions": impressions, "custom": custom})
        ran = subprocess.run(
            ["node", "floors.cjs"], cwd=folder, input=given, capture_output=True, text=True
        )
        assert ran.stdout, ran.stderr
        return json.loads(ran.stdout)

    return ask


@pytest.fixture(scope="module")
def table(demo_home):
    """The demo's auctions, dealt to contexts with different levels."""
    published = PublishedAuctions.of(Home(Path(demo_home)))
    logged, rng = published.logged, np.random.default_rng(0)
    levels = rng.lognormal(0, 0.8, len(NAMES))
    context = rng.integers(len(NAMES), size=len(logged))
    scale = logged.log.per_bid(levels[context])
    market = replace(logged.market, contexts=replace(contexts_of(levels), names=tuple(NAMES)))
    log = replace(logged.log, context=context, bid=logged.log.bid * scale)
    logged = replace(logged, market=market, log=log, values=logged.values * scale)
    return FloorTable.of(logged, np.array(list(published.reserves.values())), ["placement"])


@pytest.mark.parametrize(("most_rules", "most_fields"), [(5000, 9), (100, 3), (7, 1)])
def test_prebid_gives_our_floor_in_every_context(seen_by_bidders, table, most_rules, most_fields):
    fields = prebid.fields_of(list(table.columns), ["placement=ad_unit_code"])
    rules = table.rules(table.tuned, list(fields), most_rules, most_fields)
    data = prebid.floors_data([prebid.ModelGroup("ours", 100, rules)], fields, 12.5, "EUR")
    (group,) = data["modelGroups"]
    assert table.uplifts(rules.by_cell).min() > 0
    assert len(group["values"]) <= most_rules and len(group["schema"]["fields"]) <= most_fields
    cells = [
        dict(zip(fields.values(), c, strict=True))
        for c in zip(*table.columns.values(), strict=True)
    ]
    cells.append(dict.fromkeys(cells[0], "unheard of"))
    custom = [name for name in fields.values() if name not in prebid.JS_FIELDS]
    seen = seen_by_bidders(data, cells, custom)
    assert {floor["currency"] for floor in seen} == {"EUR"}
    ours = 12.5 * np.append(rules.by_cell, rules.default)
    wrong = np.flatnonzero(np.abs([floor["floor"] for floor in seen] - ours) > 1e-4)
    assert not [(cells[place], seen[place], ours[place]) for place in wrong]
    if most_fields > 1:  # as the caution says, one unknown field voids the file
        assert prebid.cautions(data) and not any(seen_by_bidders(data, cells[:2], []))


def test_the_commands_export_holds_the_runs_reserves(seen_by_bidders, ibpa, demo_home):
    rows = ibpa("sql", "FROM gsp_reserves", "--home", demo_home, "--json").json
    ibpa("floors", "--home", demo_home, "--out", "f.csv", "--json").json  # noqa: B018
    listed = list(csv.DictReader(Path("f.csv").read_text().splitlines()))
    reserves = [row["reserve_per_click"] for row in rows]
    assert [float(row["floor"]) for row in listed] == pytest.approx(reserves) and any(reserves)
    export = "floors", "--home", demo_home, "--format=prebid", "--out=f.json", "--click-rate=0.02"
    assert "name no currency" in ibpa(*export).stderr
    facts = ibpa(*export, "--currency=jpy", "--json").json
    seen = seen_by_bidders(json.loads(Path("f.json").read_text()), listed, facts["fields"])
    assert [floor["floor"] for floor in seen] == pytest.approx(20 * np.array(reserves), abs=1e-4)
    assert facts["merging_cost"] == 0 and seen[0]["currency"] == "JPY"
    assert ibpa(*export, "--currency=JPY", "--holdout=0.07").status == 0
    groups = json.loads(Path("f.json").read_text())["modelGroups"]
    assert [(g["modelVersion"], g["modelWeight"]) for g in groups] == [
        ("ibpa-tuned", 93),
        ("ibpa-today", 7),
    ]
    assert set(groups[1]["values"].values()) == {20 * float(r["todays_floor"]) for r in listed}


def test_more_rules_keep_more_of_the_gain_and_beat_keeping_the_first(table):
    def gain(floors):
        return table.uplifts(floors).mean()

    merged = [gain(table.rules(table.tuned, list(table.columns), n, 3).by_cell) for n in (3, 40)]
    first = np.where(np.arange(len(table.tuned)) < 40, table.tuned, table.today)
    assert 0 < merged[0] < merged[1] and merged[1] > max(3 * gain(first), 0.7 * gain(table.tuned))
