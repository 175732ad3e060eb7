"""`ibpa ui`, through a real browser."""

import json
import re
import signal
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import psutil
from playwright.sync_api import expect, sync_playwright

from ibpa_assets.defs.instance import open_instance
from ibpa_assets.warehouse import Home
from tests.defs.helpers import EXTRAS, published
from tests.helpers import CHROMIUM, background, free_port, is_running, needs_chromium, wait_for

PATIENCE = 180_000  # milliseconds


def test_a_port_in_use_is_named(ibpa_process, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        outcome = ibpa_process("ui", "--mlflow-port", port, cwd=tmp_path)
    assert outcome.status == 2 and f"port {port} is in use" in outcome.stderr


def is_off_limits(url):
    """Other hosts, and MLflow's assistant, which looks for language models on this machine."""
    return urlsplit(url).hostname != "127.0.0.1" or "/mlflow/assistant/" in url


def materialize_all(page, address, home):
    page.goto(f"{address}/asset-groups")
    with open_instance(Home(home)) as instance:
        earlier = {run.run_id for run in instance.get_runs()}
        page.get_by_role("button", name="Materialize all").click()

        def launched():
            page.wait_for_timeout(200)
            return [run for run in instance.get_runs() if run.run_id not in earlier]

        (run,) = wait_for(launched, "the run to be launched")
        # The page's animations would take a core from the run.
        page.goto("about:blank")
        wait_for(lambda: instance.get_run_by_id(run.run_id).is_finished, "the run to end", 600)
        assert instance.get_run_by_id(run.run_id).is_success
    page.goto(f"{address}/assets/revenue_curves")
    link = page.locator("a[href*='/#/experiments/']").first
    return run.run_id, link.get_attribute("href")


def compare_fits(page, experiment, name):
    page.goto(experiment)
    rows = page.get_by_role("row").filter(has_text=name)
    expect(rows).to_have_count(2, timeout=PATIENCE)
    for row in rows.all():
        row.get_by_role("checkbox", name="row selection").check()
    page.get_by_role("button", name="Compare", exact=True).click()
    expect(page.get_by_text("Comparing 2 Runs")).to_be_visible(timeout=PATIENCE)
    solvers = page.get_by_role("row").filter(has=page.get_by_text("solver", exact=True))
    expect(solvers).to_contain_text(
        re.compile("genetic.*gradient|gradient.*genetic"), timeout=PATIENCE
    )
    page.get_by_text("revenue_by_q_permille").last.click()
    for solver in ("gradient", "genetic"):
        legend = page.get_by_text(f"{name} ({solver}) (revenue_by_q_permille)")
        expect(legend).to_be_visible(timeout=PATIENCE)


@needs_chromium
def test_materialize_all_then_compare_two_solvers_fits(own_home, tmp_path):
    skip = json.dumps([*EXTRAS, "audit"])
    (own_home / "ibpa.toml").write_text(
        f'solver = "genetic"\ngenerations = 1\nlevels = 2\nskip = {skip}'
    )
    ports = "--dagster-port", free_port(), "--mlflow-port", free_port()
    command = sys.executable, "-m", "ibpa_assets", "ui", "--home", own_home, *ports, "--json"
    with background(*command, cwd=tmp_path, stdout=subprocess.PIPE) as ui:
        addresses = json.loads(ui.stdout.readline())
        servers = psutil.Process(ui.pid).children(recursive=True)
        listening = [c for s in servers for c in s.net_connections() if c.status == "LISTEN"]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}

        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
            page.set_default_timeout(PATIENCE)
            page.set_viewport_size({"width": 1500, "height": 1100})
            page.route(is_off_limits, lambda route: route.abort())
            run_id, experiment = materialize_all(page, addresses["dagster"], own_home)
            assert experiment.startswith(addresses["mlflow"])
            compare_fits(page, experiment, "matched/population")

        assert published(own_home, "SELECT DISTINCT dagster_run_id FROM lineage") == [
            {"dagster_run_id": run_id}
        ]
        servers += psutil.Process(ui.pid).children(recursive=True)
        ui.send_signal(signal.SIGINT)
        assert ui.wait(60) == 0
        assert not any(map(is_running, servers))
