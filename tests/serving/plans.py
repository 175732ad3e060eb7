"""Small plans, built once, and requests for them."""

import json
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

from fastapi.testclient import TestClient

from ibpa_assets.auction import build_plan
from ibpa_assets.ingest.decisions.files import find_decision_files, read_lines
from ibpa_assets.market import read_market
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.serving.app import create_app
from ibpa_assets.serving.service import Service

EXAMPLES = Path(__file__).parents[2] / "examples"
REQUESTS = [json.loads(line) for line in (EXAMPLES / "requests.jsonl").read_text().splitlines()]
ONE_SEGMENT = """
slot_effects = [1.0, 0.5]
segments = { all = 1 }
advertisers = [{ name = "a", count = 3, values = { distribution = "uniform" } }]
"""


@cache
def example_plan(name="specialists", rule="matched", old="", new="", menus="additive"):
    text = ONE_SEGMENT if name == "one-segment" else (EXAMPLES / f"{name}.toml").read_text()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "market.toml")).write_text(text.replace(old, new))
        return build_plan(
            read_market(path), rule, settings=replace(CurveSettings.coarse(), menus=menus)
        )


def second_plan():
    """The specialists again, with other prices."""
    return example_plan(old="loc = 0.2", new="loc = 0.5")


def logged_nonces(folder):
    """Of every whole decision in a log's files, with any repeats."""
    lines = [line for file in find_decision_files(folder) for line in read_lines(file)]
    entries = [json.loads(line.text) for line in lines if not line.torn]
    return [entry["outcome"]["nonce"] for entry in entries if "outcome" in entry]


@contextmanager
def serving(folder, token=None, **options):
    """A client of the specialists' plan, served in this process from `folder`."""
    if not (folder / "plan.ibpa").exists():
        example_plan().save(folder / "plan.ibpa")
    app = create_app(Service(folder / "plan.ibpa", **options), token)
    with TestClient(app, base_url="http://127.0.0.1") as client:
        yield client
