import json
from pathlib import Path

import pytest

from ibpa_assets.serving import Auctioneer
from tests.serving.plans import EXAMPLES, REQUESTS, example_plan

LINES = (EXAMPLES / "requests.jsonl").read_text()


@pytest.fixture
def auction(ibpa):
    example_plan().save("plan.ibpa")

    def run(content, *options):
        Path("requests.jsonl").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return ibpa("auction", "plan.ibpa", "requests.jsonl", *options)

    return run


def test_outcomes_come_in_order_and_match_python(auction):
    auctioneer = Auctioneer("plan.ibpa", seed=4)
    printed = auction(LINES, "--seed", 4, "--explain").stdout.splitlines()
    expected = [auctioneer.run(request | {"explain": True}) for request in REQUESTS]
    assert list(map(json.loads, printed)) == expected


def test_requests_can_come_from_a_pipe(auction, ibpa_process):
    piped = ibpa_process("auction", "plan.ibpa", "-", input=LINES).stdout
    assert piped == auction(LINES).stdout and len(piped.splitlines()) == len(REQUESTS)


@pytest.mark.parametrize(
    "content",
    [
        LINES.encode("utf-16"),
        LINES.encode("utf-16-be"),
        b"".join(line.encode("utf-8-sig") for line in LINES.splitlines(keepends=True)),
        LINES.replace("\n", "\r\n\r\n"),
        LINES.replace("\n", "\r").rstrip(),
        LINES.replace('"slots": 1', '"slots": 1.0'),
    ],
    ids=["utf-16", "utf-16-be", "joined", "crlf", "cr", "1.0"],
)
def test_resaved_requests_give_the_same_outcomes(auction, content):
    assert auction(content).stdout == auction(LINES).stdout != ""


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("\n", "requests.jsonl: there are no requests"),
        (LINES + '\n{"segment": "tv", "bids": []}', "line 5: unknown segment 'tv'"),
        (
            LINES.replace("corner-shop", "café").encode("cp1252"),
            "line 3: the JSON is not valid UTF",
        ),
        (json.dumps(REQUESTS[0], indent=2), "on one line"),
        (json.dumps(REQUESTS), "on one line"),
        ("x" * 5 * 2**20, "line 1: the line is longer than 4 MiB"),
    ],
    ids=["empty", "segment", "cp1252", "indented", "array", "long"],
)
def test_bad_requests_exit_2_with_their_line(auction, content, words):
    answer = auction(content)
    assert answer.status == 2 and words in answer.stderr


def test_standing_bids_come_from_a_file(auction):
    stored = {"format": "ibpa-standing-bids", "version": 1, "bids": {"game-1": {"base": 3}}}
    Path("bids.json").write_text(json.dumps(stored), encoding="utf-16")
    outcome = auction('{"segment": "mobile|sport"}', "--standing-bids", "bids.json").json
    assert [ad["advertiser"] for ad in outcome["winners"]] == ["game-1"]
    Path("bids.json").write_text(json.dumps(stored | {"bids": {"game-1": {"base": None}}}))
    answer = auction('{"segment": "mobile|sport"}', "--standing-bids", "bids.json")
    assert answer.status == 2 and "bids.json: the bid of 'game-1'" in answer.stderr


def test_the_menu_for_one_uniform_segment_is_its_demand_curve(ibpa):
    example_plan("one-segment").save("plan.ibpa")
    tariffs = ibpa("menu", "plan.ibpa", "a-1", "--json").json
    for tariff in tariffs:
        price = tariff["entry_fee"] + tariff["prices"]["all"]
        assert price == pytest.approx(1 - tariff["quantile"], abs=0.01)
    assert price == pytest.approx(0.5, abs=0.03)
    table = ibpa("menu", "plan.ibpa", "a-1").stdout.splitlines()
    assert table[0].split()[-1] == "all" and len(table) == len(tariffs) + 3
    assert float(table[-2].split()[-1]) == tariffs[-1]["prices"]["all"]
    assert (
        f"fee is {tariffs[1]['entry_fee']:g} "
        in ibpa("menu", "plan.ibpa", "a-1", "--level=2").stdout
    )


def test_menus_say_when_they_are_the_newcomers_or_cannot_be_had(ibpa):
    example_plan().save("plan.ibpa")
    stranger = ibpa("menu", "plan.ibpa", "stranger", "--json")
    assert "newcomers" in stranger.stderr
    assert stranger.json == ibpa("menu", "plan.ibpa", "retailer-1", "--json").json
    for option in ("--level=999", "--quality=0", "--quality=nan"):
        assert ibpa("menu", "plan.ibpa", "game-1", option).status == 2
