from datetime import date

import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.settings import load_settings


@pytest.fixture
def read(tmp_path):
    def read(text, **flags):
        (tmp_path / "ibpa.toml").write_text(text, encoding="utf-8")
        return load_settings(tmp_path / "ibpa.toml", flags)

    return read


def test_flags_win_over_the_file_and_add_to_its_tables(read):
    text = 'seed = 1\nsegment_by = ["a"]\nmicros = true\n[columns]\nbid = "x"\nclicks = "c"'
    found = read(text, seed=0, segment_by=None, columns=["bid=y", "slot=z"], clicks=[])
    assert (found.seed, found.segment_by, found.micros) == (0, ("a",), True)
    assert found.columns == {"bid": "y", "clicks": "c", "slot": "z"}


def test_paths_in_the_file_start_at_its_folder_and_flags_at_ours(read, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    found = read('bids = "logs/*.csv"', clicks=["c.csv"])
    assert (found.bids, found.clicks) == (
        (tmp_path / "logs/*.csv",),
        (tmp_path / "elsewhere/c.csv",),
    )


def test_loose_spellings_are_taken_as_meant(read):
    found = read(
        'Segment-By = "a, b"\ndate_order = " Day-First"\nfirst_day = "2025-05-17"\n'
        'memory_limit = "4 gb"\ntime_zone = "europe/berlin"\nrates = { eur = 1.1 }'
    )
    assert (found.segment_by, found.date_order) == (("a", "b"), "day-first")
    assert (found.first_day, found.memory_limit) == (date(2025, 5, 17), "4GB")
    assert (found.time_zone, found.rates) == ("Europe/Berlin", {"EUR": 1.1})


def test_a_dotted_rename_needs_no_quotes(read):
    assert read('[columns]\nclicks.advertiser = "c"').columns == {"clicks.advertiser": "c"}


@pytest.mark.parametrize(
    ("text", "line", "said"),
    [
        ("segmnt_by = 'a'", 1, "Did you mean 'segment_by'?"),
        ("[logs]\nmicros = true", 1, "Remove the line [logs]"),
        ("[rates]\nEUR = 1.1\nmicros = true", 3, "Move it above"),
        ("[rates]\nEUR = 1.1\nGBP = -1", 3, "greater than 0"),
        ("[rates]\nEUR = 1.1\neur = 1.2", 1, "twice"),
        ("rates = { EUR = true }", 1, "number"),
        ("seed = true", 1, "Give a number"),
        ("max_rejected_share = nan", 1, "finite"),
        ("first_day = 20250517", 1, "year-month-day"),
        ("first_day = 2025-05-18\nlast_day = 2025-05-17", 1, "after last_day"),
        ("segment_by = ['a', 'A']", 1, "only once"),
        ("segment_by = 'a'\nsegment-by = 'b'", 2, "set twice"),
        ("encoding = 'base64'", 1, "code page"),
        ("time_zone = 'Mars'", 1, "Name a zone"),
        ("memory_limit = '1GB; DROP'", 1, "Write a size"),
        ("bids = ''", 1, "cannot be empty"),
    ],
)
def test_a_bad_setting_is_refused_at_its_line(read, text, line, said):
    with pytest.raises(InputError) as refused:
        read(f"# Settings\n{text}")
    assert (refused.value.line, refused.value.file.name) == (line + 1, "ibpa.toml")
    assert said in str(refused.value)
