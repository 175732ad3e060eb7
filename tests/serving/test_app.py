import json
import re
from dataclasses import replace

import pytest
from fastapi.testclient import TestClient
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from ibpa_assets.serving import Auctioneer
from ibpa_assets.serving.app import create_app
from ibpa_assets.serving.service import Service
from tests.serving.plans import REQUESTS, example_plan, serving

TOKEN = "0123456789abcdef"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("served")) as client:
        yield client


def with_bids(*bids):
    listed = ", ".join(f'{{"advertiser": "game-1", {bid}}}' for bid in bids)
    return f'{{"segment": "mobile|sport", "bids": [{listed}]}}'


def test_single_and_batch_routes_agree_with_python(tmp_path):
    requests = [*REQUESTS, REQUESTS[0] | {"explain": True}]
    auctioneer = Auctioneer(example_plan(), seed=3)
    with serving(tmp_path, seed=3) as client:
        answers = [client.post("/auction", json=request).json() for request in requests]
        answers += client.post("/auctions", json=requests).json()
    assert answers == [auctioneer.run(request) for request in requests * 2]
    assert all(a["winners"] and a["plan"] == example_plan().hash for a in answers)


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ("", 400, "empty"),
        ('{"segment": "mobile|sport"', 400, "malformed JSON"),
        ("segment=mobile", 400, "malformed JSON"),
        (b'{"segment": "\xff"}', 400, "UTF-8"),
        ('{"segment": "\\ud800"}', 400, "malformed JSON"),
        (with_bids('"base": NaN'), 400, "NaN"),
        (with_bids('"values": {"mobile|sport": -Infinity}'), 400, "Infinity"),
        (with_bids('"base": 1e999'), 422, "out of range"),
        (with_bids('"base": 1e13'), 422, "from 0 to 1e+12"),
        (with_bids('"base": -1'), 422, "negative base"),
        (with_bids('"values": {"desktop|sport": -1}'), 422, "negative value for segment 'desktop"),
        (with_bids('"values": {"mobile|sport": true}'), 422, "got bool"),
        (with_bids('"values": {"mobile|sport": "1"}'), 422, "got str"),
        (with_bids('"values": {"mobile|spot": 1}'), 422, "Did you mean 'mobile|sport'"),
        (with_bids('"values": {"mobile|sport": 1, "mobile|sport": 2}'), 422, "appears twice"),
        (with_bids('"value": {}'), 422, "Did you mean 'values'"),
        (with_bids('"values": {}, "base": 1'), 422, "one of two forms"),
        (with_bids('"modifiers": {}'), 422, "one of two forms"),
        (with_bids('"base": 1, "modifiers": {"devise": {}}'), 422, "Did you mean 'device'"),
        (with_bids('"base": 1, "modifiers": {"device": {"tv": 1}}'), 422, "unknown device 'tv'"),
        (with_bids('"base": 0, "modifiers": {"device": {"mobile": -1}}'), 422, "negative modifier"),
        (with_bids('"base": 1, "quality": 0'), 422, "quality"),
        (with_bids('"quality": 1'), 422, "no standing bid"),
        (with_bids('"base": 1', '"base": 2'), 422, "'game-1' bids twice"),
        (with_bids('"base": 1').replace("game-1", "game-1 "), 422, "only in spaces"),
        (with_bids(*['"base": 1'] * 2001), 422, "length <= 2000"),
        ('{"segment": "tablet", "bids": []}', 422, "unknown segment 'tablet'"),
        ('{"segment": "mobile|sport"}', 422, "no standing bids"),
        ('{"segment": "mobile|sport", "bids": [], "bids": []}', 422, "appears twice"),
        ('{"segment" : "mobile|sport", "bids": [], "bids": []}', 422, "appears twice"),
        ('{"segment": "mobile|sport", "bids": [], "slots": 4}', 422, "Use 1 to 3"),
        ('{"segment": "mobile|sport", "bids": [], "slots": 0}', 422, "slots"),
        ('{"segment": "mobile|sport", "bids": [], "slots": 1.5}', 422, "cannot fill 1.5 slots"),
        ('{"bids": []}', 422, "missing required field segment"),
        ("[" * 100_000, 422, "nested too deeply"),
        ('{"id":' * 100_000, 422, "nested too deeply"),
        (" " * (4 * 2**20 + 1), 413, "4 MiB"),
    ],
    ids=lambda value: str(value)[-40:],
)
def test_bad_requests_get_a_4xx_with_the_cause(client, body, status, words):
    answer = client.post("/auction", content=body)
    assert (answer.status_code, words in answer.json()["error"]) == (status, True), answer.text


def test_bodies_without_a_length_are_limited_too(client):
    assert client.post("/auction", content=iter([b" " * 2**20] * 5)).status_code == 413
    assert client.post("/auction", headers={"Content-Encoding": "gzip"}).status_code == 415


def test_harmless_spellings_are_accepted(client):
    request = REQUESTS[0] | {"id": 'a":b', "slots": None, "explain": False}
    body = json.dumps(request, indent=2, separators=(",", " : ")).encode("utf-8-sig")
    assert client.post("/auction", content=body).json()["id"] == 'a":b'


def test_a_batch_is_refused_whole(tmp_path):
    crowd = {"segment": "mobile|sport"}
    crowd["bids"] = [{"advertiser": str(n), "base": 1} for n in range(2000)]
    with serving(tmp_path, seed=0) as client:
        for batch, words in [
            ([REQUESTS[0], {"segment": "tablet"}], "request 2: unknown segment"),
            ([REQUESTS[0]] * 1001, "length <= 1000"),
            ([REQUESTS[0] | {"explain": True}] * 21, "20 explanations"),
            ([crowd] * 26, "50,000 bids"),
        ]:
            answer = client.post("/auctions", json=batch)
            assert answer.status_code == 422 and words in answer.text
        assert "too deeply" in client.post("/auctions", content="[" * 100_000).text
        outcome = client.post("/auction", json=crowd).json()
    assert outcome["nonce"] == "seed0-1" and len(outcome["newcomers"]) == 2000


AMOUNTS = st.floats(0, 1e12) | st.floats(0, 4)
SEGMENTS = st.sampled_from(["mobile|sport", "mobile|finance", "desktop|sport", "desktop|finance"])
BIDS = st.fixed_dictionaries(
    {
        "advertiser": st.sampled_from(["bank-1", "bank-2", "game-1", "retailer-3", "x", "y"]),
        "values": st.dictionaries(SEGMENTS, AMOUNTS),
    },
    optional={"quality": st.floats(1e-12, 1e12) | st.floats(0.1, 3)},
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(SEGMENTS, st.lists(BIDS, unique_by=lambda bid: bid["advertiser"]), st.integers(1, 3))
def test_any_valid_request_gets_distinct_slots_at_prices_within_the_bids(
    client, segment, bids, slots
):
    request = {"segment": segment, "bids": bids, "slots": slots, "explain": True}
    outcome = client.post("/auction", json=request).json()
    values = {bid["advertiser"]: bid["values"].get(segment, 0) for bid in bids}
    taken = [ad["slot"] for ad in outcome["winners"]]
    assert taken == sorted(set(taken)) and set(taken) <= set(range(1, slots + 1))
    for ad in outcome["winners"]:
        assert 0 <= ad["price_per_click"] <= values[ad["advertiser"]] * (1 + 1e-12)
    assert [step["advertiser"] for step in outcome["explanation"]] == list(values)


def test_a_token_guards_everything_but_health_and_docs(tmp_path):
    guarded = ["POST /auction", "POST /auctions", "GET /metrics", "GET /standing-bids"]
    guarded += ["PUT /standing-bids/game-1", "DELETE /standing-bids/game-1"]
    with serving(tmp_path, TOKEN) as client:
        for route in guarded:
            for header in ({}, {"Authorization": f"Bearer {TOKEN}x"}, {"Authorization": b"\xff"}):
                assert client.request(*route.split(), headers=header).status_code == 401
        assert "problems" not in client.get("/health").json()
        assert "sport" not in client.get("/openapi.json").text
        client.headers.update({"Authorization": f"Bearer {TOKEN}", "Host": "auction"})
        assert client.post("/auction", json=REQUESTS[0]).status_code == 200
        assert client.get("/health").json()["problems"] == []


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:80", 200), ("[::1]:8000", 200), ("localhost.invalid", 403), ("[", 403)],
)
def test_without_a_token_only_loopback_names_are_served(client, host, status):
    assert client.get("/standing-bids", headers={"Host": host}).status_code == status
    assert client.get("/standing-bids", headers={"Origin": f"http://{host}"}).status_code == status


def test_metrics_add_up_the_outcomes(tmp_path):
    with serving(tmp_path) as client:
        ads = [ad for o in client.post("/auctions", json=REQUESTS).json() for ad in o["winners"]]
        client.post("/auction", content="{")
        families = text_string_to_metric_families(client.get("/metrics").text)
    got = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert (got["ibpa_auctions_total",], got["ibpa_bids_total",]) == (3, 8)
    assert (got["ibpa_newcomer_bids_total",], got["ibpa_ads_shown_total",]) == (1, len(ads))
    revenue = sum(ad["price_per_impression"] for ad in ads)
    assert got["ibpa_expected_revenue_total",] == pytest.approx(revenue)
    assert got["ibpa_request_seconds_count", "/auction", "400"] == 1
    assert got["ibpa_plan_info", "IBPA-matched", example_plan().hash, "matched"] == 1


def test_docs_load_nothing_from_elsewhere_and_their_example_runs(client):
    links = re.findall(r'(?:src|href)="(.*?)"', client.get("/docs").text)
    assert len(links) == 3
    assert all(url.startswith("http://127.0.0.1/") and client.get(url).is_success for url in links)
    operation = client.get("/openapi.json").json()["paths"]["/auction"]["post"]
    example = operation["requestBody"]["content"]["application/json"]["example"]
    assert client.post("/auction", json=example).status_code == 200


@pytest.mark.parametrize(
    ("mechanism", "label", "words"),
    [("IBPA-robust", "IBPA-robust", "is IBPA-robust."), (None, "unknown", "does not say")],
)
def test_the_server_names_the_mechanism_or_says_that_it_is_unknown(
    tmp_path, mechanism, label, words
):
    replace(example_plan(), mechanism=mechanism).save(tmp_path / "named.ibpa")
    app = create_app(Service(tmp_path / "named.ibpa"))
    with TestClient(app, base_url="http://127.0.0.1") as client:
        health = client.get("/health").json()
        assert (health["mechanism"], health["rule"]) == (mechanism, "matched")
        assert f'mechanism="{label}"' in client.get("/metrics").text
        assert words in client.get("/openapi.json").json()["info"]["description"]
