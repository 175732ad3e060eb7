from ibpa_assets.serving.price_lists import all_levels, one_level

LEVEL = {"level": 1, "quantile": 0.25, "score": 3.0}
ADDITIVE = LEVEL | {"entry_fee": 0.5, "prices": {"level": 2.0, "b": 4.0}}
DISCOUNTED = ADDITIVE | {"discounts": {"b": {"share": 0.5, "price": 1.0}}}
LOTTERIES = LEVEL | {"options": [{"shares": {"a": 1.0, "b": 0.5}, "price": 7.0}]}


def test_few_segments_get_a_column_each_whatever_their_names():
    table = all_levels([ADDITIVE], ["level", "a", "b"])
    assert table.headings == ["level", "quantile", "score", "entry fee", "level", "a", "b"]
    assert table.rows == [[1, 0.25, 3.0, 0.5, 2.0, None, 4.0]]


def test_what_does_not_fit_in_a_row_is_counted_and_can_be_printed_in_full():
    table = all_levels([DISCOUNTED, LOTTERIES], ["level", *"abcdefgh"])
    assert table.headings[-2:] == ["discounts", "options"] and "--level" in table.legend
    assert [row[3:] for row in table.rows] == [[0.5, 2, 2, 4, 1, 0], [None, 0, None, None, 0, 1]]
    assert one_level(DISCOUNTED).rows == [["b", 0.5, 1.0], ["b", 1, 4.0], ["level", 1, 2.0]]
    assert one_level(LOTTERIES).rows == [[7.0, "1 of a, 0.5 of b"]]


def test_open_prices_take_one_sentence_and_no_row():
    tightest = ADDITIVE | {"above_prior": {"least_prices": {"level": 2.5, "b": 6.0}, "crowd": 30}}
    table = all_levels([tightest, ADDITIVE], ["level", "b"])
    assert len(table.rows) == 2 and "no fee, from 2.5 to 6 by segment" in table.legend
    assert "no fee" in one_level(tightest).legend and "no fee" not in one_level(ADDITIVE).legend
