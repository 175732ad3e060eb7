"""The Compose file's own commands and settings, from an empty PostgreSQL to a served auction."""

import json
import secrets
import tempfile
import time
from pathlib import Path

import httpx
import psycopg2
import pytest

from tests.deployments.compose import POSTGRES, Stack
from tests.helpers import wait_for

pytestmark = pytest.mark.skipif(POSTGRES is None, reason="PostgreSQL is not installed")

SECRETS = {key: secrets.token_hex(16) for key in ("POSTGRES_PASSWORD", "IBPA_TOKEN", "IBPA_SECRET")}
SWEEPS = "bootstrap,correlation,disclosure,frontier,information,sensitivity"
SMALLEST = "--set=doubt=0", "--set=priors=pooled", "--auctions=500", "--set=decision_only=true"
LAUNCH = """mutation { launchRun(executionParams: { selector: {
    repositoryLocationName: "ibpa", repositoryName: "__repository__",
    jobName: "estimate_and_publish", assetSelection: [{ path: ["segment_probabilities"] }]
}}) { __typename ... on LaunchRunSuccess { run { runId } } ... on Error { message } } }"""


@pytest.fixture(scope="module")
def stack():
    # PostgreSQL will not run as root, and no other user may enter pytest's folders.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        with Stack(Path(folder), SECRETS) as stack:
            stack.up()
            ibpa(stack, "pipeline", "demo", "--size=tiny", f"--skip={SWEEPS},audit", *SMALLEST)
            yield stack


@pytest.fixture
def web():
    with httpx.Client(trust_env=False, timeout=120) as client:
        yield client


def ibpa(stack, service, *arguments):
    done = stack.execute(service, "ibpa", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(("[", "{")), done.stdout
    return json.loads(done.stdout)


def query(stack, database, sql, *parameters, password=SECRETS["POSTGRES_PASSWORD"]):
    place = {"host": "127.0.0.1", "port": stack.ports["5432"], "dbname": database}
    connection = psycopg2.connect(**place, user="ibpa", password=password)
    try:
        cursor = connection.cursor()
        cursor.execute(sql, parameters)
        return cursor.fetchall()
    finally:
        connection.close()


def test_every_service_passes_its_health_check(stack):
    for name in stack.services:
        stack.await_health(name)
    with pytest.raises(psycopg2.OperationalError, match="password"):
        query(stack, "dagster", "SELECT 1", password="postgres")


def test_the_demo_computes_on_dask_and_keeps_its_records_in_postgres(stack, web):
    assert query(stack, "dagster", "SELECT status FROM runs ORDER BY id")[0] == ("SUCCESS",)
    assets = {key for (key,) in query(stack, "dagster", "SELECT asset_key FROM asset_keys")}
    assert {'["revenue_curves"]', '["counterfactual_metrics"]'} <= assets
    assert query(stack, "mlflow", "SELECT alias FROM registered_model_aliases") == [("champion",)]
    assert list((stack.root / "data/mlflow").rglob("*.ibpa"))
    assert not list((stack.root / "data/home").rglob("*.db"))
    metrics = web.get(f"http://127.0.0.1:{stack.ports['8787']}/metrics").text
    computed = [line for line in metrics.splitlines() if "tasks_compute_seconds_total{" in line]
    assert sum(float(line.split()[-1]) for line in computed) > 0


def test_the_auction_serves_the_champion_to_holders_of_the_token(stack, web):
    stack.await_health("auction")
    sql = "SELECT hash, (SELECT min(name) FROM segments) AS segment FROM auction_plan"
    (published,) = ibpa(stack, "pipeline", "sql", sql)
    request = {"segment": published["segment"], "bids": [{"advertiser": "new", "base": 1e4}]}
    assert web.post(f"{stack.url('auction')}/auction", json=request).status_code == 401
    web.headers["Authorization"] = f"Bearer {SECRETS['IBPA_TOKEN']}"
    outcome = web.post(f"{stack.url('auction')}/auction", json=request).json()
    assert outcome["plan"] == published["hash"]
    assert [ad["advertiser"] for ad in outcome["winners"]] == ["new"]
    replayed = ibpa(stack, "auction", "replay", "/data/auction/decisions")
    assert (replayed["decisions"], replayed["reproduced"]) == (1, True)


def test_a_run_launched_from_the_webserver_goes_through_the_daemon(stack, web):
    stack.await_health("dagster-webserver")
    answer = web.post(f"{stack.url('dagster-webserver')}/graphql", json={"query": LAUNCH}).json()
    assert "run" in answer["data"]["launchRun"], answer
    run = answer["data"]["launchRun"]["run"]["runId"]
    ended = "SELECT status FROM runs WHERE run_id = %s AND status IN ('SUCCESS', 'FAILURE')"
    status = wait_for(lambda: time.sleep(1) or query(stack, "dagster", ended, run), "the run", 600)
    assert status == [("SUCCESS",)], stack.log("pipeline")
    made = "SELECT asset_key FROM event_logs WHERE run_id = %s AND dagster_event_type = %s"
    assets = query(stack, "dagster", made, run, "ASSET_MATERIALIZATION")
    assert assets == [('["segment_probabilities"]',)]
