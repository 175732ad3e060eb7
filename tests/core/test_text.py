import pytest

from ibpa_assets.core.text import clean_label, read_toml
from ibpa_assets.errors import InputError

TEXT = '# Für München\nname = "Café # 1"\n\n[[items]]\nn = 1\n[[items]]\nlist = [\n  1,\n]\nn = 2\n'
DATA = {"name": "Café # 1", "items": [{"n": 1}, {"list": [1], "n": 2}]}
SAVED_AS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "pasted from a page": TEXT.replace(" = ", "\xa0=\xa0").encode(),
    "comment in another code page": TEXT.encode().replace("Für".encode(), "Для".encode("cp1251")),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_toml_in_any_saved_form_keeps_its_values_and_lines(tmp_path, form):
    (tmp_path / "a.toml").write_bytes(SAVED_AS[form])
    file = read_toml(tmp_path / "a.toml")
    assert file.data == DATA
    assert [file.line_of(("items", n, "n")) for n in (0, 1)] == [5, 10]


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("b = “x”".encode(), "straight quotes"),
        (rb'b = "C:\logs"', "single quotes"),
        (b"b = 1,5", "decimal point"),
        (b"a = 2", "only once"),
        ('b = "Москва"'.encode("cp1251"), "UTF-8"),
    ],
)
def test_slips_in_toml_get_their_line_and_a_remedy(tmp_path, written, said):
    (tmp_path / "a.toml").write_bytes(b"a = 1\n" + written + b"\n")
    with pytest.raises(InputError, match=said) as refused:
        read_toml(tmp_path / "a.toml")
    assert refused.value.line == 2


def test_labels_that_print_alike_are_one_label():
    spellings = ["Café Noël", " Cafe\u0301\xa0Noe\u0308l\u200b", "\ufeffCafé Noël\t"]
    assert set(map(clean_label, spellings)) == {"Café Noël"}
