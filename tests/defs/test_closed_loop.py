"""The real pipeline and the real server in a loop, in which values fall by 40%."""

import json
import re
import shutil
import sys
from collections import Counter
from datetime import date
from functools import partial
from types import SimpleNamespace

import httpx
import pytest

from ibpa_assets.auction import Plan, build_plan
from ibpa_assets.defs.running import run_pipeline
from ibpa_assets.errors import InputError
from ibpa_assets.learning import Requests, draw_requests, lasting_shading
from ibpa_assets.learning.shading import from_own_bids
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.robust import Hedge, hedged_plan
from ibpa_assets.settings import Settings
from ibpa_assets.synthetic import Traffic, random_market, write_logs
from ibpa_assets.warehouse import Home, open_published
from tests.compatibility import interface
from tests.compatibility.releases import RELEASES, lost
from tests.defs.helpers import EXTRAS, fixed_hedge, no_frills, published
from tests.defs.test_launching import alert_command
from tests.helpers import CHROMIUM, background, wait_for
from tests.learning.logs import as_json, batches, revenue, times
from tests.report.screens import clipped

BEFORE = random_market(0, segments=12)
AFTER = times(BEFORE, 0.6)
# The defaults, but for effort and the steps that promotion does not need.
QUICK = {
    "levels": 20,
    "draws": 1024,
    "auctions": 30_000,
    "audit_types": 8,
    "audit_draws": 1000,
    "skip": EXTRAS,
    "workers": 1,
}


def run(home, **settings):
    with no_frills():
        run_pipeline(Settings(home=home, **QUICK | settings), lambda *step: None)


def send(client, market, requests, seed):
    for batch in batches(as_json(draw_requests(market, requests, seed))):
        client.post("/auctions", content=batch).raise_for_status()


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    """Launch from bids. Serve 3,000 requests, then 20,000 at lower values, and refit."""
    folder = tmp_path_factory.mktemp("loop")
    home, log, errors = folder / "home", folder / "log", folder / "stderr"
    logs = write_logs(folder / "bids", BEFORE, Traffic(8_000, "bayes-nash"), seed=0)
    bids = {key: logs.settings[key] for key in ("bids", "clicks", "segment_by")}
    bids |= {"correlation": 0.0}
    with fixed_hedge(level=0.75, spread=0.12):  # menus, which a fall in values hurts
        run(home, doubt=0.5, **bids)
    first = Plan.load(home / "plan.ibpa")
    command = sys.executable, "-m", "ibpa_assets", "serve", home / "plan.ibpa", "--port=0"
    with errors.open("w") as stderr, background(*command, "--log", log, stderr=stderr):
        url = wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+", errors.read_text()), "serving")
        with httpx.Client(base_url=url[0], trust_env=False, timeout=60) as client:
            send(client, BEFORE, 3_000, seed=1)
            send(client, AFTER, 20_000, seed=2)
            alerts = alert_command(str(folder / "alerts.jsonl"))
            run(home, decisions=log, alert_command=alerts, sampled_share=0.01, **bids)
            wait_for(lambda: client.get("/health").json()["plan"] != first.hash, "a new plan", 30)
            served = client.get("/health").json()["plan"]
    return SimpleNamespace(home=home, log=log, bids=bids, first=first, served=served)


def test_the_refitted_plan_is_served_and_earns_nine_tenths_of_the_best(loop):
    refitted, best = Plan.load(loop.home / "plan.ibpa"), revenue(build_plan(AFTER), AFTER)
    assert refitted.hash == loop.served
    assert published(loop.home, "SELECT passed FROM promotion_checks") == [{"passed": True}] * 6
    assert revenue(loop.first, AFTER) < 0.9 * best <= revenue(refitted, AFTER)


def test_a_run_on_decision_logs_has_every_released_table_and_column(loop):
    with open_published(Home(loop.home)) as con:
        assert lost(RELEASES[-1].offered["tables_after_launch"], interface.columns(con)) == {}


def test_the_fall_and_the_new_plan_raise_alerts(loop):
    alerts = (loop.home.parent / "alerts.jsonl").read_text().splitlines()
    assert [json.loads(line)["event"] for line in alerts] == ["revenue_low", "new_plan"]


def test_the_servers_log_is_whole_and_a_statement_shows_what_it_charged(loop, ibpa):
    charged = Counter()
    for line in next(loop.log.glob("*.jsonl")).read_text().splitlines():
        for ad in json.loads(line).get("outcome", {}).get("winners", ()):
            charged[ad["advertiser"]] += ad["price_per_impression"]
    ((name, spend),) = charged.most_common(1)
    days = len(published(loop.home, "SELECT DISTINCT day FROM decision_days"))
    told = ibpa("statement", name, "--home", loop.home, "--out", "page.html", "--json").json
    (served,) = (row for row in told["outlook"] if row["bids"] == "served")
    assert days > 1 or served["daily_spend"] == pytest.approx(spend)  # unless midnight has passed
    (advice,) = published(loop.home, "FROM recommendation")
    assert 0.2 < advice["daily_revenue"] / charged.total() < 3  # and not a hundred times that
    (launch, *_) = published(loop.home, "FROM launch_uplift")
    assert advice["served_uplift"] == launch["uplift"]


def mean_bid(market):
    means = [a.scale * a.prior.means @ market.segments.probabilities for a in market.advertisers]
    return market.shares @ means


def test_the_fall_is_seen_and_overrules_what_came_before_and_the_doubt_shrinks(loop):
    (check,) = published(loop.home, "FROM check_results WHERE name = 'meets_forecast'")
    assert not check["passed"] and loop.first.hash in check["message"]
    (learned,) = published(loop.home, "FROM learned_market")
    assert 3_000 <= learned["overruled_requests"] <= 3_300
    market = Market.load(loop.home / "market.npz")
    assert mean_bid(market) == pytest.approx(mean_bid(AFTER), rel=0.05)
    assert market.doubt <= 0.3 and not market.readings
    assert "What has happened since launch?" in (loop.home / "report.html").read_text()
    assert not CHROMIUM or clipped(loop.home / "report.html") == []


def test_shading_for_good_gains_nothing_unless_the_refit_uses_the_bidders_own_bids(loop):
    (hedge,) = published(loop.home, "SELECT level, spread, scalar FROM hedge")
    fit = partial(hedged_plan, hedge=Hedge(**hedge), settings=CurveSettings.coarse())
    launch = Market.load(loop.home / "launch" / "market.npz")
    logged = Requests.load(loop.home / "work" / "requests.npz")
    audit = partial(lasting_shading, launch, logged.between(3_000, 23_000), fit)
    ours = audit(factors=(0.4, 0.6, 0.8, 0.9))
    assert {trial.size for trial in ours.trials} == {"largest", "small"}
    assert ours.best.gain <= 0.02
    ratchet = audit(factors=(0.4,), learn=from_own_bids)
    assert [trial.pays for trial in ratchet.trials] == [True, True]
    assert published(loop.home, "SELECT DISTINCT pays FROM lasting_shading") == [{"pays": False}]


def test_a_damaged_log_is_named_and_the_plan_in_force_stays(loop, tmp_path):
    log = shutil.copytree(loop.log, tmp_path / "log")
    (file,) = log.glob("*.jsonl")
    with file.open("r+b") as stream:
        stream.seek(sum(len(stream.readline()) for _ in range(6)))
        stream.write(b"\0" * 10)
    with pytest.raises(InputError, match=f"{file.name}, line 7: malformed JSON"):
        run(loop.home, decisions=log, **loop.bids)
    assert Plan.load(loop.home / "plan.ibpa").hash == loop.served


def test_an_inbox_with_decisions_and_only_later_bids_gives_the_same_plan(loop, tmp_path):
    """With no bid from before launch, the home's record of the launch stands in for them."""
    home = shutil.copytree(loop.home, tmp_path / "home", symlinks=True)
    inbox = shutil.copytree(loop.log, tmp_path / "inbox")
    shutil.copy(loop.bids["bids"][0], inbox)
    early = date(2020, 1, 1)
    run(home, inbox=inbox, settle_seconds=0, segment_by=loop.bids["segment_by"], launch_day=early)
    (promotion,) = published(home, "FROM promotion")
    assert promotion["promoted"] and promotion["hash"] == loop.served
    assert published(home, "SELECT DISTINCT kind FROM source_files") == [{"kind": "decisions"}]
    assert published(home, "FROM run_notes WHERE message LIKE 'Bids from 2020-01-01 on are left%'")
