"""`ibpa ui`, through a real browser."""

import json
import re
import shutil
import signal
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import psutil
import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

from ibpa_assets.defs.instance import open_instance
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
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


def launch(page, button, home):
    """Click the button, and return the id of the run that it starts once that has succeeded."""
    with open_instance(Home(home)) as instance:
        earlier = {run.run_id for run in instance.get_runs()}
        page.get_by_role("button", name=button).click()

        def launched():
            page.wait_for_timeout(200)
            return [run for run in instance.get_runs() if run.run_id not in earlier]

        (run,) = wait_for(launched, "the run to be launched")
        # The page's animations would take a core from the run.
        page.goto("about:blank")
        wait_for(lambda: instance.get_run_by_id(run.run_id).is_finished, "the run to end", 600)
        assert instance.get_run_by_id(run.run_id).is_success
    return run.run_id


def link_to_mlflow(page, address, asset, containing="/#/experiments/"):
    page.goto(f"{address}/assets/{asset}")
    return page.locator(f"a[href*='{containing}']").first.get_attribute("href")


def fill_launchpad(page, address, name, **changes):
    """Edit the text that the launchpad offers, and return the settings that it held."""
    page.goto(f"{address}/locations/ibpa/jobs/scenario/playground")
    editor = "document.querySelector('.CodeMirror').CodeMirror"
    expect(page.locator(".CodeMirror").first).to_contain_text("pipeline", timeout=PATIENCE)
    config = yaml.safe_load(page.evaluate(f"{editor}.getValue()"))
    offered = config["resources"]["pipeline"]["config"]
    config["resources"]["pipeline"]["config"] = {"scenario": name, **changes} | {
        key: value for key, value in offered.items() if key not in changes
    }
    page.evaluate(f"text => {editor}.setValue(text)", yaml.safe_dump(config, sort_keys=False))
    return offered


def compare_runs(page, rows):
    expect(rows).to_have_count(2, timeout=PATIENCE)
    for row in rows.all():
        row.get_by_role("checkbox", name="row selection").check()
    page.get_by_role("button", name="Compare", exact=True).click()
    expect(page.get_by_text("Comparing 2 Runs")).to_be_visible(timeout=PATIENCE)


def compared(page, parameter):
    return page.get_by_role("row").filter(has=page.get_by_text(parameter, exact=True))


def compare_fits(page, experiment, name):
    page.goto(experiment)
    compare_runs(page, page.get_by_role("row").filter(has_text=name, has_not_text="correlated"))
    solvers = re.compile("genetic.*gradient|gradient.*genetic")
    expect(compared(page, "solver")).to_contain_text(solvers, timeout=PATIENCE)
    page.get_by_text("revenue_by_q_permille").last.click()
    legend = re.compile(rf"{name} \(.*\(revenue_by_q_permille\)")
    expect(page.get_by_text(legend)).to_have_count(2, timeout=PATIENCE)


@pytest.fixture(scope="module")
def home(demo_home, tmp_path_factory):
    """A copy of the demo, whose runs are short. With no doubt, they search for no hedge."""
    home = shutil.copytree(demo_home, tmp_path_factory.mktemp("ui") / "home", symlinks=True)
    skip = json.dumps([*EXTRAS, "audit", "backtest", "stress"])
    (home / "ibpa.toml").write_text(
        f"auctions = 500\nlevels = 2\ngenerations = 1\ndoubt = 0\nskip = {skip}\n"
    )
    return home


@pytest.fixture(scope="module")
def addresses(home):
    """Dagster's and MLflow's. They take longer to start than a run takes, so tests share them."""
    ports = "--dagster-port", free_port(), "--mlflow-port", free_port()
    command = sys.executable, "-m", "ibpa_assets", "ui", "--home", home, *ports, "--json"
    with background(*command, cwd=home.parent, stdout=subprocess.PIPE) as ui:
        printed = json.loads(ui.stdout.readline())
        servers = psutil.Process(ui.pid).children(recursive=True)
        listening = [c for s in servers for c in s.net_connections() if c.status == "LISTEN"]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        yield printed["dagster"], printed["mlflow"], printed["mlflow_runs"]

        servers += psutil.Process(ui.pid).children(recursive=True)
        ui.send_signal(signal.SIGINT)
        assert ui.wait(60) == 0
        assert not any(map(is_running, servers))


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.set_default_timeout(PATIENCE)
        page.set_viewport_size({"width": 1500, "height": 1100})
        page.route(is_off_limits, lambda route: route.abort())
        yield page


# This comes first, while the demo is the only main run.
@needs_chromium
def test_a_scenario_from_the_launchpad_is_compared_with_the_main_run(addresses, home, page):
    dagster, mlflow, runs = addresses
    before = (home / "published").readlink(), (home / "plan.ibpa").read_bytes()
    # The demo ran before this port was chosen, so its link names the usual one.
    link = link_to_mlflow(page, dagster, "published_results", "report.html")
    report = mlflow + link.removeprefix("http://127.0.0.1:5000")
    assert report.startswith(f"{mlflow}/#/")
    page.goto(report)
    expect(page.frame_locator("iframe").first.locator("h1")).to_be_visible(timeout=PATIENCE)

    assert fill_launchpad(page, dagster, "correlated", correlation=0.6)["levels"] == 2
    launch(page, "Launch Run", home)

    assert link_to_mlflow(page, dagster, "scenario_results", "report.html").startswith(mlflow)

    page.goto(runs)
    compare_runs(page, page.get_by_role("row").filter(has_text=re.compile("correlated|main 20")))
    expect(compared(page, "correlation")).to_contain_text("0.6", timeout=PATIENCE)
    expect(page.get_by_role("link", name="revenue/GSP-FD")).to_be_visible(timeout=PATIENCE)

    assert ((home / "published").readlink(), (home / "plan.ibpa").read_bytes()) == before
    assert [v.version for v in Registry(Tracking(Home(home)), "ibpa-plan").versions()] == [1]


@needs_chromium
def test_materialize_all_then_compare_two_solvers_fits(addresses, home, page):
    dagster, mlflow, _ = addresses
    with (home / "ibpa.toml").open("a") as config:
        config.write('solver = "genetic"\n')
    page.goto(f"{dagster}/asset-groups")
    run_id = launch(page, "Materialize all", home)
    experiment = link_to_mlflow(page, dagster, "revenue_curves")
    assert experiment.startswith(mlflow)
    compare_fits(page, experiment, "matched/population")
    assert published(home, "SELECT DISTINCT dagster_run_id FROM lineage") == [
        {"dagster_run_id": run_id}
    ]
