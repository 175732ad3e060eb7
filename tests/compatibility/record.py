"""Record a release's files and interface, for later releases to be tested against.

Run it with that release installed, from an empty folder whose path may be published:
    python record.py tests/compatibility/0.1.0
"""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import duckdb
import interface
from fastapi.testclient import TestClient

from ibpa_assets.auction import Plan
from ibpa_assets.market import Market
from ibpa_assets.pricing import RevenueCurve
from ibpa_assets.serving.app import create_app
from ibpa_assets.serving.service import Service
from ibpa_assets.settings import Settings, load_settings

DEMO = "demo", "--size=tiny", "--home=home", "--workers=1", "--set=partitions_from=2025-05-01"
EXTRAS = "bootstrap,correlation,disclosure,frontier,information,sensitivity"
PACKAGES = "market", "pricing", "auction", "counterfactual", "serving", "report"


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


def stored_facts():
    curve = min(Path("home/work/curves").iterdir())
    with duckdb.connect("home/results.duckdb", read_only=True) as con:
        results = interface.contents(con)
    with duckdb.connect("home/warehouse.duckdb", read_only=True) as con:
        warehouse = interface.contents(con)
    chosen = load_settings("ibpa.toml").model_dump(mode="json", exclude_unset=True)
    return {
        "results": results,
        "warehouse": warehouse,
        "plan": Plan.load("home/plan.ibpa").hash,
        "market": interface.market_facts(Market.load("home/market.npz")),
        "curve": {"file": str(curve), "revenue": RevenueCurve.load(curve).revenue.tolist()},
        "settings": {key: value for key, value in chosen.items() if key not in ("bids", "clicks")},
    } | serve_some_auctions()


def public_interface():
    public = {name: sys.modules[f"ibpa_assets.{name}"].__all__ for name in PACKAGES}
    public |= {"compute": ["task_runner"], "errors": ["InputError"]}
    with duckdb.connect("home/results.duckdb", read_only=True) as con:
        tables = interface.columns(con)
    return {
        "public": public,
        "python": interface.python_names(public),
        "flags": interface.flags(),
        "routes": interface.routes(Path("home/plan.ibpa")),
        "settings": sorted(Settings.model_fields),
        "tables": tables,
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
    for name in PACKAGES:
        __import__(f"ibpa_assets.{name}")
    ibpa(*DEMO, "--set=levels=5", f"--skip={EXTRAS}")  # a first version of the plan
    ibpa(*DEMO)
    ibpa("init", "home/demo/bids.parquet", "--segment-by=behavior,income")
    target.mkdir(parents=True, exist_ok=True)
    write_json(target / "stored.json", stored_facts())
    write_json(target / "interface.json", public_interface())
    for unneeded in ("dagster", "releases/000001"):
        shutil.rmtree(Path("home", unneeded))
    for picture in Path("home/mlflow").rglob("curve.png"):
        picture.unlink()
    with tarfile.open(target / "files.tar.xz", "w:xz", preset=9) as archive:
        for name in ("home", "ibpa.toml", "standing-bids.json", "decisions"):
            archive.add(name, filter=anonymous)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
