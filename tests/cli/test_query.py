import io
import subprocess
import sys
from datetime import date

import pytest

from ibpa_assets.warehouse import Home, open_warehouse, publish, write_table

NAMES = ["<script>", "x'); drop table bids;--", "=1+1", "[bold]red[/]", "\x1b[31m"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    home = Home(tmp_path_factory.mktemp("home"))
    with open_warehouse(home) as con:
        write_table(con, "shares", {"segment": NAMES, "share": [0.1, 0.2, 0.3, 0.4, float("nan")]})
        write_table(con, "days", [{"day": date(2025, 5, 17)}])
        publish(home, con, {})
    return home.root


@pytest.fixture
def sql(ibpa, root):
    return lambda *arguments: ibpa("sql", *arguments, "--home", root)


def test_json_is_a_list_of_rows_with_names_as_they_were(sql):
    shares = [0.1, 0.2, 0.3, 0.4, None]
    assert sql("FROM shares", "--json").json == [
        {"segment": name, "share": share} for name, share in zip(NAMES, shares, strict=True)
    ]
    assert sql("FROM shares WHERE false", "--json").json == []


def test_dates_decimals_and_repeated_names_survive_json(sql):
    assert sql("SELECT day, 1.5 AS n, 2 AS n, 3 AS n_1 FROM days", "--json").json == [
        {"day": "2025-05-17", "n": 1.5, "n_2": 2, "n_1": 3}
    ]


def test_the_table_shows_markup_and_escapes_as_text(sql):
    shown = sql("FROM shares").stdout
    assert all(name in shown for name in NAMES[:4]) and "\x1b" not in shown


def test_a_long_table_says_that_it_was_cut(sql):
    assert "first 200 rows" in sql("FROM range(500)").stderr
    assert len(sql("FROM range(500)", "--json").json) == 500


def test_no_query_lists_the_tables(sql):
    assert sql("--json").json == [
        {"table": "days", "rows": 1, "columns": "day"},
        {"table": "shares", "rows": 5, "columns": "segment, share"},
    ]


def test_a_script_on_standard_input_gives_its_last_result(sql, monkeypatch):
    script = "\ufeffCREATE TEMP TABLE t AS SELECT 7 AS n;\r\nFROM t;"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(script.encode())))
    assert sql("-", "--json").json == [{"n": 7}]


def test_the_seed_fixes_random_numbers(sql):
    one, again, other = (sql("SELECT random()", "--json", "--seed", n).json for n in (1, 1, 2))
    assert one == again != other


@pytest.mark.parametrize(
    ("query", "said"),
    [
        ("FROM share", "Did you mean 'shares'?"),
        ("FROM bids", "not published"),
        ("SELECT shar FROM shares", "share"),
        ("SELEC 1", "syntax error"),
        ("SELECT segment::INT FROM shares", "Conversion Error"),
        (" ", "empty"),
        ("DROP TABLE shares", "cannot be changed"),
    ],
)
def test_a_bad_query_exits_2_with_one_line(sql, query, said):
    outcome = sql(query, "--json")
    assert (outcome.status, outcome.stdout, outcome.stderr.count("\n")) == (2, "", 1)
    assert said in outcome.stderr


def test_an_empty_home_is_explained_and_not_created(ibpa, tmp_path):
    outcome = ibpa("sql", "SELECT 1")
    assert outcome.status == 2 and "nothing has been published" in outcome.stderr
    assert not any(tmp_path.iterdir())


def test_querying_imports_nothing_heavy(root):
    arguments = ["-X", "importtime", "-m", "ibpa_assets", "sql", "FROM shares", "--home", root]
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "duckdb" in imported
    assert not imported & {"numpy", "pandas", "pyarrow", "dagster", "numba"}
