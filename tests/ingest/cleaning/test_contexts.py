"""Reading what advertisers know of each auction."""

import io

import pandas as pd
import pytest

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.ingest import load_logs
from ibpa_assets.ingest.cleaning import contexts
from ibpa_assets.ingest.reading import files
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import open_warehouse
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from tests.ingest.logs import CLICKS, table

HEADER = "auction_id,site,keyword,page,advertiser,bid"
ROWS = (
    "1,a,tents,top,acme,1.5",
    "1,a, tents ,top,zeta,2.5",
    "2,b,boots,top,acme,3.5",
    "3,a,tents,side,acme,4.5",
    "4,a,tents,top,zeta,5.5",
)
NAMED = "SELECT auction_id, name FROM auctions JOIN logged_contexts USING (context) ORDER BY 1"


def in_pairs(keyword, auctions=12, first=0):
    """Two bids in each auction. `keyword` gives the cell from the auction and the bidder."""
    numbers = range(first, first + auctions)
    return table(HEADER, *(f"{n},a,{keyword(n, i)},top,b{i},1.5" for n in numbers for i in (0, 1)))


def test_contexts_are_stored_in_the_order_of_their_names_and_reach_estimation(load):
    loaded = load(table(HEADER, *ROWS), CLICKS, context_by="keyword,page")
    assert loaded.rows("FROM logged_contexts") == [
        (0, "boots|top", {"keyword": "boots", "page": "top"}, 1),
        (1, "tents|side", {"keyword": "tents", "page": "side"}, 1),
        (2, "tents|top", {"keyword": "tents", "page": "top"}, 2),
    ]
    logs = StoredBidLogs(loaded.con)
    assert logs.labels.contexts == ("boots|top", "tents|side", "tents|top")
    columns = {name: codes.tolist() for name, codes in logs.labels.context_columns.items()}
    assert columns == {"keyword": [0, 1, 1], "page": [1, 0, 1]}
    assert logs.sample(100, 0).context.tolist() == [2, 0, 1, 2]
    assert AuctionLog.concatenate(list(logs.batches(3))).context.tolist() == [2, 0, 1, 2]
    assert [part.tolist() for part in logs.tally("context")] == [[0, 1, 2], [1, 1, 2]]


@pytest.mark.parametrize("released", [False, True])
def test_logs_without_contexts_are_one_market(load, released):
    loaded = load(table(HEADER, *ROWS))
    assert loaded.rows("FROM logged_contexts") == []
    assert loaded.rows("SELECT DISTINCT context FROM auctions") == [(0,)]
    if released:
        loaded.con.execute("DROP TABLE logged_contexts; ALTER TABLE auctions DROP context")
    logs = StoredBidLogs(loaded.con)
    assert (logs.labels.contexts, logs.labels.context_columns) == ((), {})
    assert logs.sample(100, 0).context.tolist() == [0] * 4
    assert [part.tolist() for part in logs.tally("context")] == [[0], [4]]


@pytest.mark.parametrize("columns", ["keyword", "keyword,page"])
def test_a_context_is_spelled_as_a_segment_is(load, columns):
    cells = ["a|b", "a\\b", "", "\\N", "NA", "e\u0301", "\xe9", "x\xa0y", "x y", "\u200bz", "it's"]
    bids = table(HEADER, *(f"{n},a,{cell},p|,acme,1" for n, cell in enumerate(cells)))
    query = "SELECT name, attributes, auctions FROM {}"
    as_contexts = load(bids, context_by=columns)
    expected = load(bids, segment_by=columns).rows(query.format("segments"))
    assert as_contexts.rows(query.format("logged_contexts")) == expected
    assert len(expected) == 8 and as_contexts.rules == {"blank_context": 2}


def test_every_format_and_order_of_files_gives_the_same_codes(load, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LARGE_ROWS", 2)
    frame = pd.read_csv(io.StringIO(table(HEADER, *ROWS)))
    frame[:3].to_parquet(tmp_path / "first.parquet")
    frame[3:].to_json(tmp_path / "rest.jsonl", orient="records", lines=True)
    for bids in (table(HEADER, *ROWS[::-1]), [tmp_path / "rest.jsonl", tmp_path / "first.parquet"]):
        loaded = load(bids, context_by="query", columns={"query": "keyword"})
        assert loaded.rows("SELECT context FROM auctions") == [(1,), (0,), (1,), (1,)]


def test_an_auction_in_two_contexts_is_rejected_and_leaves_no_gap_in_the_codes(load):
    rows = (*ROWS, "0,a,axes,top,acme,1", "0,a,axes,side,zeta,1", "5,c,caps,top,nobody,0")
    loaded = load(table(HEADER, *rows), context_by="keyword,page", max_rejected_share=0.3)
    reason = (
        "the rows of auction '0' disagree on its context, in the column page"
        " ('axes|side' and 'axes|top')"
    )
    assert loaded.rejected == [(7, reason), (8, reason)]
    assert loaded.rows("SELECT context FROM auctions") == [(2,), (0,), (1,), (2,)]
    assert loaded.rows(NAMED)[:2] == [("1", "tents|top"), ("2", "boots|top")]


@pytest.mark.parametrize(
    ("keyword", "context_by", "cause", "remedy"),
    [
        (lambda n, i: "x", "keywrd", "there is no column 'keywrd'", "'keyword'"),
        (lambda n, i: " ", "page,keyword", "column 'keyword' is empty", "leave it out"),
        (lambda n, i: n, "page,keyword", "'keyword' is different in every auction", "not an id"),
        (lambda n, i: 2 * n + i, "keyword", "context, in the column keyword", "--context-by"),
        (lambda n, i: "x", "Site", "in both context_by and segment_by", "only you"),
    ],
)
def test_a_column_that_cannot_be_a_context_is_refused(load, keyword, context_by, cause, remedy):
    path = load.file(in_pairs(keyword))
    error = load.refusal(path, context_by=context_by)
    assert cause in error.cause and remedy in error.remedy and str(error.file) == str(path)


def test_one_file_with_an_empty_context_column_is_named_unless_it_is_tiny(load):
    good, empty = in_pairs(lambda n, i: "x"), load.file(in_pairs(lambda n, i: "", 50, 100))
    assert str(load.refusal([good, empty], context_by="keyword").file) == str(empty)
    tiny = in_pairs(lambda n, i: "", 2, 100)
    assert load([good, tiny], context_by="keyword").rules == {"blank_context": 4}


def test_the_limit_counts_contexts_and_not_spellings(load, monkeypatch):
    monkeypatch.setattr(contexts, "MAX_CONTEXTS", 2)
    assert len(load(table(HEADER, *ROWS), context_by="keyword").rows(NAMED)) == 4
    error = load.refusal(in_pairs(lambda n, i: n % 3), context_by="page,keyword")
    assert "limit of 2" in error.cause and "'keyword'" in error.remedy


def test_a_context_column_keeps_its_other_meaning(load):
    bids = table("auction_id,site,date,bid", "1,a,2025-05-17,1", "2,a,2025-05-18,1")
    assert load(bids, context_by="date").column("day") == ["2025-05-17", "2025-05-18"]


def test_a_change_of_context_by_loads_again(load, home):
    path, seen = load.file(table(HEADER, *ROWS)), {}
    with open_warehouse(home) as con:
        for columns in ("keyword", "page", ()):
            summary = load_logs(
                con, home, Settings(bids=path, segment_by="site", context_by=columns)
            )
            seen[summary.fingerprint] = StoredBidLogs(con).labels.contexts
    assert list(seen.values()) == [("boots", "tents"), ("side", "top"), ()]
