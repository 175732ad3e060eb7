import csv
import tomllib
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from ibpa_assets.warehouse import Home, open_warehouse, publish, write_table
from tests.defs.helpers import fresh_home, no_frills, write_config
from tests.ingest.loader import load_and_publish
from tests.ingest.logs import CLICKS, table

BIDS = table(
    "Auction ID,user,device,size,Bidder,Max CPC",
    *(
        f"{n // 2},u{n // 2},{'pc' if n % 4 < 2 else 'tv'},s{n % 2},b{n % 5},1.5"
        for n in range(200)
    ),
)


@pytest.fixture
def logs(ibpa):
    Path("logs").mkdir()
    Path("logs/a.csv").write_text(BIDS)
    Path("logs/b.csv").write_text(CLICKS)


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.reader(stream))


def test_init_and_check_take_a_context_and_do_not_segment_by_it(ibpa):
    rows = (f"{n // 2},k{n // 2 % 3},s{n // 2 % 2},b{n % 2},1.5" for n in range(200))
    Path("bids.csv").write_text(table("auction_id,keyword,site,advertiser,bid", *rows))
    assert ibpa("init", "bids.csv", "--context-by", "site").status == 0
    written = tomllib.loads(Path("ibpa.toml").read_text())
    assert (written["segment_by"], written["context_by"]) == (["keyword"], ["site"])
    swapped = ibpa("check", "--segment-by", "site", "--context-by", "keyword")
    assert "Segments: 2. Contexts: 3." in swapped.stdout


def test_init_sorts_files_and_picks_segments_and_check_accepts_them(ibpa, logs):
    assert ibpa("init", "logs").status == 0
    assert tomllib.loads(Path("ibpa.toml").read_text()) == {
        "bids": ["logs/a.csv"],
        "clicks": ["logs/b.csv"],
        "segment_by": ["device"],
    }
    found = ibpa("check", "--json").json
    assert (found["bids"], found["auctions"], found["segments"], found["clicks"]) == (
        200,
        100,
        2,
        46514,
    )
    assert "bid (Max CPC)" in ibpa("check").stdout
    assert sorted(path.name for path in Path().iterdir()) == ["ibpa.toml", "logs"]


def test_init_keeps_a_glob_and_writes_paths_from_its_own_folder(ibpa, logs):
    written = ibpa("init", "logs/a*.csv", "--out", "conf/my.toml", "--segment-by", "user", "--json")
    assert written.json["settings"] == {"bids": ["../logs/a*.csv"], "segment_by": ["user"]}
    assert ibpa("check", "--config", "conf/my.toml", "--json").json["segments"] == 100


def test_init_replaces_a_file_only_when_forced_and_never_an_input(ibpa, logs):
    Path("ibpa.toml").write_text("not even TOML")
    assert "--force" in ibpa("init", "logs").stderr
    assert Path("ibpa.toml").read_text() == "not even TOML"
    assert ibpa("init", "logs", "--force").status == 0
    assert ibpa("init", "logs", "--force", "--out", "logs/a.csv").status == 2
    assert Path("logs/a.csv").read_text() == BIDS


def test_init_writes_down_what_is_left_to_settle(ibpa):
    column = 'site"\nmicros = true'
    with open("bids.csv", "w", newline="") as stream:
        csv.writer(stream).writerows(
            [("auction_id", column, "bid"), (1, "a", "$1"), (2, "b", "€1")]
        )
    assert "has no rate" in ibpa("init", "bids.csv").stderr
    text = Path("ibpa.toml").read_text()
    assert tomllib.loads(text) == {"bids": ["bids.csv"], "segment_by": [column]}
    assert ibpa("check").status == 2
    Path("ibpa.toml").write_text(text.replace("# rates =", "rates ="))
    assert ibpa("check", "--json").json["currency"] == "USD"


def test_init_names_its_own_flag_for_an_unknown_code_page(ibpa):
    Path("bids.csv").write_bytes(table("auction_id,site,bid", "1,Москва,1").encode("cp1251"))
    assert "--encoding" in ibpa("init", "bids.csv").stderr
    assert ibpa("init", "bids.csv", "--encoding", "cp1251", "--json").json["problem"] is None


def test_check_takes_files_without_settings(ibpa, logs):
    found = ibpa("check", "logs", "--segment-by", "device", "--json").json
    assert [file["kind"] for file in found["files"]] == ["bids", "clicks"]
    assert found["values"][0] == {"column": "bid", "least": 1.5, "mean": 1.5, "most": 1.5}


def test_a_failed_check_exits_2_and_lists_every_bad_row(ibpa):
    Path("bids.csv").write_text(table("auction_id,site,bid", "1,a,1", "2,a,-1", "3,a,=1+1"))
    outcome = ibpa("check", "--bids", "bids.csv", "--segment-by", "site", "--rejected", "bad.csv")
    assert (outcome.status, outcome.stdout) == (2, "")
    assert "bids.csv, line 3: bid is negative" in outcome.stderr
    assert [row[2:] for row in read_csv("bad.csv")] == [
        ["line", "reason"],
        ["3", "bid is negative ('-1')"],
        ["4", "bid is not a number ('=1+1')"],
    ]


def test_exports_keep_text_as_text_and_numbers_exact(ibpa):
    formulas = ["=1+1", "+1", "-2+3", "@SUM(A1)", "\t=1", " =1", "'=1"]
    plain = ["<script>", "x'); drop table bids;--", 'a"b\nc', "'tis", "NA"]
    data = {"=name": formulas + plain, "change": [-1 / 3] * 12, "tags": [["=1"]] * 12}
    home = Home("ibpa-home")
    with open_warehouse(home) as con:
        write_table(con, "changes", data)
        publish(home, con, {})
    assert ibpa("export", "--json").json == [{"file": "ibpa-export/changes.csv", "rows": 12}]
    header, *rows = read_csv("ibpa-export/changes.csv")
    assert header == ["'=name", "change", "tags"]
    assert [row[0] for row in rows] == [f"'{text}" for text in formulas] + plain
    assert {(float(row[1]), row[2]) for row in rows} == {(-1 / 3, '["=1"]')}
    assert ibpa("export", "changes", "--format", "parquet").status == 0
    assert pq.read_table("ibpa-export/changes.parquet").to_pydict() == data
    assert "Did you mean 'changes'?" in ibpa("export", "change").stderr


def test_export_overwrites_only_when_forced_and_never_an_input(ibpa):
    text = table("auction_id,site,bid", "1,a,1")
    Path("segments.csv").write_text(text)
    load_and_publish("ibpa-home", "segments.csv")
    assert ibpa("export", "total", "--out", ".").status == 0
    assert "--force" in ibpa("export", "total", "--out", ".").stderr
    assert ibpa("export", "total", "--out", ".", "--force").status == 0
    assert "input files" in ibpa("export", "--out", ".", "--force").stderr
    assert Path("segments.csv").read_text() == text


def test_check_reads_market_files_and_tells_them_from_settings(ibpa):
    market = (
        '[segments]\na = 1\n[[advertisers]]\nname = "x"\ncount = 3\nvalues = { points = [1] }\n'
    )
    Path("market.toml").write_text("slot_effects = [1, 0.5]\n" + market)
    assert ibpa("check", "market.toml", "--json").json == [
        {"file": "market.toml", "segments": 1, "advertisers": 3, "slots": 2}
    ]
    Path("ibpa.toml").write_text('bids = "a.csv"')
    assert "--config" in ibpa("check", "ibpa.toml").stderr


def test_real_bids_in_two_currencies_run_once_given_a_rate(ibpa, public_data, demo_home, tmp_path):
    home = fresh_home(demo_home, tmp_path / "ibpa-home")
    config = write_config(
        tmp_path, segment_by="site", valuation_rule="intervals", levels=4, draws=256, auctions=1000
    )
    run = ("run", "--bids", public_data / "prebid_bids/bids.csv", "--json")
    refused = ibpa(*run)
    assert refused.status == 2 and "EUR has no rate" in refused.stderr
    assert not (home / "report.html").exists()
    config.write_text(config.read_text() + "rates = { EUR = 1.09 }\n")
    with no_frills():
        metrics = ibpa(*run).json["metrics"]
    assert metrics and all(0 < row["revenue"] <= row["total_welfare"] for row in metrics)
    query = "SELECT count(*) AS n, round(sum(probability), 9) AS total FROM segment_probabilities"
    assert ibpa("sql", query, "--json").json == [{"n": 24, "total": 1}]
    assert len(ibpa("export", "--json").json) == len(ibpa("sql", "--json").json)


def test_init_names_a_platform_and_writes_its_pricing_and_the_flags_given(ibpa):
    rows = (f"k{n // 2}^{n // 2 % 2}^b{n % 2}^1.5^{n < 4}" for n in range(20))
    Path("bids").write_text("\n".join(rows))
    assert "--header NAME" in ibpa("init", "bids").stderr
    flags = ["--header", "KeyPart,AdUnitId,BidBuyer,BidPrice,test", "--where", "test=false"]
    assert "Google Ad Manager" in ibpa("init", "bids", *flags, "--set", "units.bid=cents").stdout
    assert tomllib.loads(Path("ibpa.toml").read_text())["pricing"] == "first-price"
    checked = ibpa("check", "--json").json
    assert (checked["bids"], checked["values"][0]["most"]) == (16, 0.015)
    assert ibpa("check", "--json", "--where", "test=true").json["bids"] == 4


def test_init_and_check_take_budgets_and_the_pricing_rule_as_a_run_does(ibpa, logs):
    Path("logs/c.csv").write_text(table("Bidder,Budget,Period", "b1,5,daily", "b2,14,weekly"))
    flags = ["--segment-by", "device", "--pricing", "first-price", "--json"]
    assert ibpa("check", "logs", *flags).json["daily_budgets"] == 7
    assert ibpa("check", "logs/a.csv", "--budgets", "logs/c.csv", *flags).json["daily_budgets"] == 7
    written = ibpa("init", "logs", *flags).json["settings"]
    assert (written["bids"], written["budgets"]) == (["logs/a.csv"], "logs/c.csv")
    assert "with a budget: 2. In all: 7.00 a day" in ibpa("check").stdout
    Path("logs/c.csv").write_text(table("Bidder,Budget", "nobody,5"))
    assert "line 2: the logs have no advertiser 'nobody'" in ibpa("check").stderr
