import csv
import io

from tests.ingest.logs import table

HOSTILE = ["<script>", "x'); drop table bids;--", "=1+1", 'a"b', "{rows}", "$1", "%s\\"]


def test_words_for_nothing_stay_segments(load):
    names = ["NA", "None", "null", "NaN", "0", "00"]
    loaded = load(table("auction_id,site,bid", *(f"{n},{s},1" for n, s in enumerate([*names, ""]))))
    assert loaded.column("segment") == [*names, "(blank)"]


def test_a_segment_joins_its_values_in_the_order_asked_and_never_merges_two(load):
    text = table("auction_id,x,y,bid", "1,c,a|b,1", "2,b|c,a,1", "3,p,q,1")
    assert load(text, segment_by="y,x").column("segment") == [r"a\|b|c", r"a|b\|c", "q|p"]


def test_hostile_names_headers_and_paths_stay_text(load, tmp_path):
    bids, clicks = io.StringIO(), io.StringIO()
    column = "x\"); drop table bids; {0} '--"
    csv.writer(bids).writerows(
        [("auction_id", column, "advertiser", "bid", "currency")]
        + [(name, name, name, 1, "o'clock") for name in HOSTILE]
    )
    csv.writer(clicks).writerows(
        [("advertiser", column, "slot", "impressions", "clicks")]
        + [(name, name, 1, 10, 1) for name in HOSTILE]
    )
    folder = tmp_path / "it's [a] {b} *?"
    folder.mkdir()
    (folder / "bids'[1].csv").write_text(bids.getvalue())
    options = {"segment_by": [column], "home": folder / "home", "rates": {"o'clock": 2}}
    loaded = load(folder / "bids'[1].csv", clicks.getvalue(), currency="USD", **options)
    assert loaded.bids("auction_id, segment, advertiser, bid") == [
        (name, name, name, 2) for name in sorted(HOSTILE)
    ]
    assert loaded.rows("SELECT name, advertiser, segment FROM clicks") == [
        (name, n, n) for n, name in enumerate(sorted(HOSTILE))
    ]


def test_names_that_look_alike_are_kept_apart_with_a_warning(load):
    bids = table("auction_id,site,advertiser,bid", "1,web,Acme Inc,1", "2,WEB,Acme Inc,1")
    loaded = load(bids, table("advertiser,slot,impressions,clicks", "acme inc.,1,10,1"))
    assert loaded.summary.segments == 2
    assert "'WEB' and 'web' look alike" in loaded.warnings
    assert "'Acme Inc' and 'acme inc.' look alike" in loaded.warnings
