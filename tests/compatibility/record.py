"""Record a release's files and interface, for later releases to be tested against.

Run it with a checkout of that release on PYTHONPATH, from an empty folder whose path may be
published. Name the target after the release:
    python record.py tests/compatibility/RELEASE
"""

import json
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import duckdb
import interface
from fastapi.testclient import TestClient

from docs import library_reference
from ibpa_assets.auction import Plan
from ibpa_assets.cli.demo import SIZES
from ibpa_assets.learning import draw_requests
from ibpa_assets.market import Market
from ibpa_assets.pricing import RevenueCurve
from ibpa_assets.serving.app import create_app
from ibpa_assets.serving.service import Service
from ibpa_assets.settings import Settings, load_settings

# Standing bids and budgets each add tables to a run.
DEMO = (
    "demo",
    "--size=tiny",
    "--bidders=standing",
    "--home=home",
    "--set=partitions_from=2025-05-01",
)
BUDGETS = "--set=budgets=budgets.csv"
EXTRAS = "bootstrap,correlation,disclosure,frontier,information,sensitivity"
# What the guides teach, beside the names in the Python reference.
TAUGHT = {
    "errors": "InputError",
    "learning": "lasting_shading learn_market",
    "serving.decision_history": "read_decisions",
    "synthetic": "Traffic random_market write_logs",
}
REQUESTS_TO_LEARN_FROM = 400


def ibpa(*arguments):
    subprocess.run([sys.executable, "-m", "ibpa_assets", *arguments], check=True)


def serve_some_auctions():
    """Leaves standing bids and a decision log."""
    plan = Plan.load("home/plan.ibpa")
    service = Service(Path("home/plan.ibpa"), Path("standing-bids.json"), Path("decisions"), 3)
    with TestClient(create_app(service), base_url="http://127.0.0.1") as client:
        for number, name in enumerate(plan.names[:3], 1):
            client.put(f"/standing-bids/{name}", json={"base": 10 * number}).raise_for_status()
        requests = [{"segment": segment} for segment in plan.segments.names]
        outcomes = [client.post("/auction", json=r).raise_for_status().json() for r in requests]
    return {"requests": requests, "outcomes": outcomes}


def write_budgets():
    first, second = Plan.load("home/plan.ibpa").names[:2]
    Path("budgets.csv").write_text(
        f"advertiser,daily_budget,target_roas\n{first},5,\n{second},1000000,1.5\n"
    )


def tables_after_launch():
    """Those of a run on decision logs. It has a home of its own, which is not stored."""
    plan = Plan.load("home/plan.ibpa")
    service = Service(Path("home/plan.ibpa"), Path("no-bids.json"), Path("later-decisions"), 4)
    requests = draw_requests(Market.load("home/market.npz"), REQUESTS_TO_LEARN_FROM)
    for first, end, segment in zip(
        requests.offsets, requests.offsets[1:], requests.segments, strict=False
    ):
        bids = {
            requests.advertiser_names[requests.advertisers[bid]]: requests.values[bid].tolist()
            for bid in range(first, end)
        }
        listed = [
            {"advertiser": name, "values": dict(zip(plan.segments.names, values, strict=True))}
            for name, values in bids.items()
        ]
        request = {"segment": plan.segments.names[segment], "bids": listed}
        service.auction(json.dumps(request).encode())
    service.close()
    quick = (f"--set={key}={value}" for key, value in SIZES["tiny"].items())
    launch = "--set=launch_market=home/market.npz"
    ibpa("run", "--decisions=later-decisions", "--home=later", f"--skip={EXTRAS}", launch, *quick)
    with duckdb.connect("later/results.duckdb", read_only=True) as con:
        return interface.columns(con)


def documented_results():
    """Their members that the reference or a guide names."""
    pages = library_reference.PAGE.parents[1].rglob("*.md")
    words = set(re.findall(r"[`.](\w+)", " ".join(page.read_text() for page in pages)))
    found = interface.result_members(library_reference.RESULTS)
    return {name: each for name, each in found.items() if name.partition(".")[2] in words}


def stored_facts():
    curve = min(Path("home/work/curves").iterdir())
    with duckdb.connect("home/results.duckdb", read_only=True) as con:
        results = interface.contents(con)
    with duckdb.connect("home/warehouse.duckdb", read_only=True) as con:
        warehouse = interface.contents(con)
    chosen = load_settings("ibpa.toml").model_dump(mode="json", exclude_unset=True)
    return {
        "command": [*DEMO, BUDGETS],
        "results": results,
        "warehouse": warehouse,
        "plan": Plan.load("home/plan.ibpa").hash,
        "market": interface.market_facts(Market.load("home/market.npz")),
        "curve": {"file": str(curve), "revenue": RevenueCurve.load(curve).revenue.tolist()},
        "settings": {key: value for key, value in chosen.items() if key not in ("bids", "clicks")},
    } | serve_some_auctions()


def public_interface():
    public = {name: names.split() for name, names in (library_reference.PUBLIC | TAUGHT).items()}
    with duckdb.connect("home/results.duckdb", read_only=True) as con:
        tables = interface.columns(con)
    return {
        "public": public,
        "python": interface.python_names(public),
        "results": documented_results(),
        "flags": interface.flags(),
        "routes": interface.routes(Path("home/plan.ibpa")),
        "settings": sorted(Settings.model_fields),
        "tables": tables,
        "tables_after_launch": tables_after_launch(),
    }


def write_json(path, sections):
    """A line for each entry, which keeps the file short and its differences readable."""

    def block(value):
        if not isinstance(value, dict):
            return json.dumps(value)
        lines = (f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + "\n }"

    blocks = (f" {json.dumps(name)}: {block(value)}" for name, value in sections.items())
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def anonymous(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def main(target):
    ibpa(*DEMO, "--set=levels=5", f"--skip={EXTRAS}")  # a first version of the plan
    write_budgets()
    ibpa(*DEMO, BUDGETS)
    target.mkdir(parents=True, exist_ok=True)
    write_json(target / "interface.json", public_interface())
    ibpa("init", "home/demo/bids.parquet", "--segment-by=behavior,income")
    write_json(target / "stored.json", stored_facts())
    for unneeded in ("dagster", "releases/000001"):
        shutil.rmtree(Path("home", unneeded))
    for picture in Path("home/mlflow").rglob("curve.png"):
        picture.unlink()
    with tarfile.open(target / "files.tar.xz", "w:xz", preset=9) as archive:
        for name in ("home", "ibpa.toml", "budgets.csv", "standing-bids.json", "decisions"):
            archive.add(name, filter=anonymous)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
