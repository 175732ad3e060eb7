"""The fast paths for large files must give just what the careful reading gives."""

import random

import pyarrow.csv
import pyarrow.parquet
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.reading import files as reading
from tests.ingest.logs import table

HEADER = "auction_id,site,advertiser,bid,quality,reserve,time"
TIMES = [
    *("2025-05-17", "2025-05-17 23:59:59.5", "2025-05-17T23:30:00Z", "2025-05-17T23:30:00-05:00"),
    *(
        "2025-05-17T24:00:00Z",
        "2025-05-17 00:10:00+00",
        "2025-05-17 10:00 UTC",
        "1747526399000",
        "",
    ),
]
UNUSABLE = [
    *("1,a,x,-1,1,0,", "1,a,x,abc,1,0,", "1,a,x,,1,0,", "1,a,x,1_0,1,0,", "1,a,x,nan,1,0,"),
    *("1,a,x,1,0,0,", "1,a,x,1,1,inf,", "1,a,x,1,1,0,2025-02-30", "NULL,a,x,1,1,0,", "1,a"),
    *("1,a,x,1,1,0,,extra", ",,,,,,", "Total,a,x,99,1,0,", HEADER, "Exported by the ad server"),
]


def plain_rows(count=60):
    draw = random.Random(0).choice
    bids = ["1", "0.45", "1.234", "2e1", " 3", "0"]
    return [
        f"{n // 3},{'ab'[n // 3 % 2]},{draw('xyz ')},{draw(bids)},"
        f"{draw(['0.1', '.5'])},{draw(['', '0.1', 'NA'])},{TIMES[n // 3 % len(TIMES)]}"
        for n in range(count)
    ]


@pytest.fixture
def both_ways(load, monkeypatch, tmp_path):
    """What the careful and the fast reading give, and whether the fast one was taken."""
    taken = []
    large_file_rows = reading.large_file_rows
    monkeypatch.setattr(
        "ibpa_assets.ingest.cleaning.selection.large_file_rows",
        lambda *arguments: taken.append(True) or large_file_rows(*arguments),
    )

    def read(content, **options):
        path, results = load.files(content), []
        for threshold in (10**9, 1):
            monkeypatch.setattr(reading, "LARGE_ROWS", threshold)
            try:
                found = load(path, home=tmp_path / f"{threshold}", max_rejected_share=1, **options)
            except InputError as error:
                results.append(str(error))
            else:
                rejected = found.rows("SELECT file, line, reason FROM rejected_rows ORDER BY ALL")
                results.append((found.bids(), found.rows("FROM input_rules"), rejected))
        return *results, bool(taken)

    return read


def test_a_clean_file_takes_the_fast_path(both_ways):
    careful, fast, taken = both_ways(table(HEADER, *plain_rows()), micros=True)
    assert taken and fast == careful
    assert 0.45e-6 in [pytest.approx(bid) for _, _, _, bid, *_ in fast[0]]


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
def test_unusable_lines_do_not_cost_the_fast_path(both_ways, zone):
    rows = plain_rows()
    careful, fast, taken = both_ways(table(HEADER, *rows[:9], *UNUSABLE, *rows[9:]), time_zone=zone)
    assert taken and fast == careful
    assert len(careful[2]) == 11


@pytest.mark.parametrize(
    ("line", "refusal"),
    [
        ("99,a,x,$1.50,1,0,", None),
        ('99,a,x,"1,5",1,0,', None),
        ("99,a,x,1,1,0,17 May 2025", None),
        ("99,a,x,1,1,0,03/04/2025", "date_order"),
        ("1.63884E+09,a,x,1,1,0,", "lost digits"),
        ('99,a,"x\ny",1,1,0,', None),
        ("\n99,a,x,-1,1,0,", None),
    ],
)
def test_other_conventions_send_the_whole_file_the_careful_way(both_ways, line, refusal):
    careful, fast, taken = both_ways(table(HEADER, *plain_rows(), line))
    assert not taken and fast == careful
    assert refusal in fast if refusal else isinstance(fast, tuple), fast


def test_a_point_that_may_mark_thousands_is_not_plain(both_ways):
    careful, fast, _ = both_ways(table("auction_id;site;bid", "1;a;1.234", "2;a;900"))
    assert fast == careful and "thousands separator" in fast


def test_parquet_read_in_place_equals_its_copy(both_ways, load, tmp_path):
    rows = [f"{n // 2},a,{n % 3},{n % 7 - 1},0.5,0.1,2025-05-17" for n in range(40)]
    typed = pyarrow.csv.read_csv(load.file(table(HEADER, *rows)))
    pyarrow.parquet.write_table(typed, tmp_path / "bids.parquet")
    careful, fast, taken = both_ways(tmp_path / "bids.parquet")
    assert taken and fast == careful
    assert fast[0] == load(table(HEADER, *rows), max_rejected_share=1).bids()


def test_many_large_files_of_several_shapes_keep_their_own_names_and_lines(both_ways, load):
    def part(n):
        rows = [f"{n},a,x,{n + 1},1,0,2025-05-17", f"{n}9,a,x,-1,1,0,2025-05-17"]
        return table(HEADER, *rows, f"{n}8,a,x,1,1,0,2025-05-17", f"{n}8,b,y,1,1,0,2025-05-17")

    files = [*load.files([part(0), "Title\n" + part(1), part(2)])]
    for n in (3, 4, 5):
        typed = pyarrow.csv.read_csv(load.file(part(n)))
        files.append(load.folder / f"{n}.parquet")
        pyarrow.parquet.write_table(typed.drop_columns(["reserve"] * (n == 4)), files[-1])
    careful, fast, taken = both_ways(files)
    assert taken and fast == careful
    assert len({file for file, _, _ in fast[2]}) == 6
