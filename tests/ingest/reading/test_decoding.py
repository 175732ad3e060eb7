import bz2
import gzip
import lzma

import pytest

from ibpa_assets.ingest.limits import MAX_LINE_BYTES
from tests.ingest.logs import BIDS, BIDS_AS_READ, table

SAVED_AS = {
    "utf-8": BIDS.encode(),
    "utf-8 with a mark": BIDS.encode("utf-8-sig"),
    "utf-16": BIDS.encode("utf-16"),
    "utf-16-be without a mark": BIDS.encode("utf-16-be"),
    "utf-16-le without a mark": BIDS.encode("utf-16-le"),
    "utf-32": BIDS.encode("utf-32"),
    "crlf": BIDS.replace("\n", "\r\n").encode(),
    "cr": BIDS.replace("\n", "\r").encode(),
    "mixed line ends": BIDS.replace("\n", "\r\n", 2).encode(),
    "no last line end": BIDS.rstrip().encode(),
    "dos end of file": BIDS.encode() + b"\x1a",
    "decomposed accents": BIDS.replace("ü", "u\u0308", 1).encode(),
    "gzip": gzip.compress(BIDS.encode(), mtime=0),
    "gzip of utf-16": gzip.compress(BIDS.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(BIDS.encode()),
    "xz": lzma.compress(BIDS.encode()),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_saved_form_gives_the_same_bids(load, form):
    loaded = load(SAVED_AS[form])
    assert loaded.bids() == BIDS_AS_READ
    assert not loaded.warnings


def test_western_text_is_read_with_a_warning(load):
    loaded = load(BIDS.encode("cp1252"))
    assert loaded.bids() == BIDS_AS_READ
    assert "Windows-1252" in loaded.warnings


@pytest.mark.parametrize(("name", "page"), [("Москва", "cp1251"), ("北京市", "gbk")])
def test_other_code_pages_are_never_guessed(load, name, page):
    data = table("auction_id,site,bid", "1,a,1", f"2,{name},2").encode(page)
    error = load.refusal(data)
    assert error.line == 3
    assert "encoding =" in error.remedy and name in error.remedy
    assert load(data, encoding=page).column("segment") == ["a", name]


def test_one_stray_byte_does_not_turn_utf8_into_a_code_page(load):
    assert load.refusal(BIDS.encode().replace(b"New", b"N\xe9w")).line == 5


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf\n \n", "empty"),
        (gzip.compress(b"", mtime=0), "empty"),
        (gzip.compress(BIDS.encode(), mtime=0)[:-20], "cut short"),
        (bytes(range(256)) * 8, "not a table"),
        (b"auction_id,site,bid\n", "no bids below the header"),
    ],
    ids=["nothing", "blank", "empty gzip", "cut gzip", "binary", "header only"],
)
def test_a_file_without_rows_is_named(load, data, cause):
    error = load.refusal(data)
    assert cause in error.cause
    assert error.file.name == "file-001.csv"


def test_an_overlong_line_is_refused(load):
    error = load.refusal(table("auction_id,site,bid", "1,a,1", f"2,{'x' * MAX_LINE_BYTES},2"))
    assert (error.line, "limit" in error.cause) == (3, True)
