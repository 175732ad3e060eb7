import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.warehouse import fetch_rows, write_table
from ibpa_assets.warehouse.sql import connect, identifier, literal


@pytest.fixture(scope="module")
def con():
    return connect()


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.text("a'\"\\;-$?{}%\n é", min_size=1))
def test_any_text_survives_quoting(con, text):
    assert fetch_rows(con, f"SELECT {literal(text)} AS {identifier(text)}") == [{text: text}]


@pytest.mark.parametrize(
    "data",
    [
        [{"n": 1}, {"n": 2, "name": "b"}],
        {"n": np.array([1, 2]), "name": [None, "b"]},
        pd.DataFrame({"n": [1, 2], "name": [None, "b"]}, index=[7, 8]),
    ],
    ids=["rows", "columns", "frame"],
)
def test_a_table_is_replaced_from_any_shape(con, data):
    assert write_table(con, "t", data) == 2
    assert fetch_rows(con, "FROM t") == [{"n": 1, "name": None}, {"n": 2, "name": "b"}]


def test_extensions_are_never_fetched(con):
    query = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
    assert con.execute(query).fetchall() == [("false",), ("false",)]


def test_a_small_memory_limit_is_not_split_among_many_threads(monkeypatch):
    plain = duckdb.connect
    monkeypatch.setattr(duckdb, "connect", lambda *a, **k: plain(config={"threads": 32}))
    for limit, threads in (("100MB", 2), ("1.1GB", 4), ("64GB", 32)):
        found = connect(memory_limit=limit).sql("SELECT current_setting('threads')").fetchall()
        assert found == [(threads,)]
