import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.ingest.reading.splitting import split_records
from tests.ingest.logs import BIDS, BIDS_AS_READ, CLICKS, CLICKS_AS_READ, table

ROWS = list(csv.reader(io.StringIO(BIDS)))
LINES = BIDS.splitlines()
GRAND, BY_SLOT = "Total,6,1239126,46514\n", "Total,1,26781,1204\nTotal,2,1212345,45310\n"


def written(rows, **options):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **options).writerows(rows)
    return text.getvalue()


LAYOUTS = {
    "tabs": written(ROWS, delimiter="\t"),
    "semicolons": written(ROWS, delimiter=";"),
    "bars": written(ROWS, delimiter="|"),
    "separator hint": "sep=;\n" + written(ROWS, delimiter=";"),
    "all quoted": written(ROWS, quoting=csv.QUOTE_ALL),
    "padded": written([[f" {cell}\xa0" for cell in row] for row in ROWS]),
    "titles": 'Bid report\n"May 17, 2025 - June 3, 2025"\n\n' + BIDS,
    "blank lines": "\n\n".join(LINES),
    "empty rows": table(*LINES[:3], ",,,,,,", *LINES[3:], ",,,,,,"),
    "unnamed index": written([[n or "", *row] for n, row in enumerate(ROWS)]),
    "trailing separators": table(*(f"{line},," for line in LINES)),
    "columns reversed": written([row[::-1] for row in ROWS]),
    "note spanning lines": written([[*row, "two\nlines"] for row in ROWS]),
    "header repeated": table(*LINES[:3], LINES[0], *LINES[3:]),
    "a line of types": table(
        LINES[0], "String,DateTime,String,String,Nullable(Float64),Float32,Float32", *LINES[1:]
    ),
    "total and footer": BIDS + "Total,,,,1255.2,,\n\nGenerated on 4 June 2025\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_bids(load, layout):
    loaded = load(LAYOUTS[layout])
    assert loaded.bids() == BIDS_AS_READ
    assert loaded.rejected == []


def test_an_ad_platform_report_equals_the_clean_one(load):
    export = table(
        "Position report",
        '"May 17, 2025 - July 14, 2025"',
        "Advertiser,Position,Impr.,Clicks,CTR",
        'acme,1,"25,881","1,204",4.65%',
        'acme,2,"12,000",310,2.58%',
        "acme,3, --, --, --",
        "zeta,1,900, --, --",
        'zeta,2,"1,200,345","45,000",3.75%',
        'Total: Filtered,1,"26,781","1,204",4.50%',
        'Total: Account, --,"1,239,126","46,514",3.75%',
        '"©2025 Example Ads. All rights reserved."',
    )
    loaded = load(clicks=export)
    assert loaded.clicks == load(clicks=CLICKS).clicks == CLICKS_AS_READ
    assert loaded.rules == {"total_row": 2, "note_line": 1, "no_impressions": 1}


def test_an_advertiser_called_total_is_no_total(load):
    loaded = load(clicks=CLICKS + "Total,1,500,5\nTotalEnergies,2,400,4\n")
    assert loaded.clicks[:2] == [("Total", 1, 500, 5), ("TotalEnergies", 2, 400, 4)]
    assert "'Total' do not add up" in loaded.warnings


@pytest.mark.parametrize(
    "totals", [GRAND, BY_SLOT, BY_SLOT + GRAND], ids=["grand", "by slot", "both"]
)
def test_totals_that_could_pass_for_data_are_known_by_their_sums(load, totals):
    loaded = load(clicks=CLICKS + totals)
    assert loaded.clicks == CLICKS_AS_READ


@pytest.mark.parametrize("above", ["", "\n", '0,"two\nlines",1\n'], ids=["regular", "gap", "tall"])
def test_malformed_rows_are_rejected_at_their_own_lines(load, above):
    text = "Title\nauction_id,site,bid\n" + above + table("1,a,1", "2,a", "3,a,1,50", "4,a,4")
    loaded, shift = load(text, max_rejected_share=1), above.count("\n")
    assert loaded.rejected == [
        (4 + shift, "the row has fewer cells than the header"),
        (5 + shift, "the row has more cells than the header"),
    ]
    assert loaded.column("bid")[-2:] == [1, 4]


def test_an_unclosed_quote_costs_one_row(load):
    loaded = load(table("auction_id,site,bid", "1,a,1", '2,"a,2', "3,a,3"), max_rejected_share=1)
    assert loaded.column("bid") == [1, 3]
    assert loaded.rejected == [(3, "the row has an unmatched quotation mark")]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.text('ab,";\n', max_size=5), min_size=2, max_size=4), max_size=5))
def test_splitting_undoes_the_standard_writer(rows):
    records = list(split_records(io.StringIO(written(rows)), ","))
    assert [cells for _, _, cells in records] == rows
    assert [line for line, _, _ in records] == [
        1 + written(rows[:n]).count("\n") for n in range(len(rows))
    ]
