import zipfile

import numpy as np
import pytest

from ibpa_assets.core.archive import Format
from ibpa_assets.errors import InputError

FIRST = Format("plan", 1)


@pytest.fixture
def saved(tmp_path):
    FIRST.write(tmp_path / "file", {"name": "é"}, {"a/b": np.arange(500.0)})
    return tmp_path / "file"


def test_an_older_file_goes_through_every_migration_in_order(saved):
    steps = {
        1: lambda header, arrays: (header, {"c": arrays["a/b"] + 1}),
        2: lambda header, arrays: (header | {"unit": "cents"}, {"c": arrays["c"] * 100}),
    }
    header, arrays = Format("plan", 3, steps).read(saved)
    assert header == {"name": "é", "unit": "cents"}
    assert arrays["c"][:2].tolist() == [100, 200]


def test_a_file_carries_no_date_so_that_equal_content_gives_equal_bytes(saved):
    with zipfile.ZipFile(saved) as archive:
        assert {member.date_time for member in archive.infolist()} == {(1980, 1, 1, 0, 0, 0)}


def test_a_newer_file_and_another_kind_are_refused(saved):
    with pytest.raises(InputError, match="holds a plan, not a market"):
        Format("market", 1).read(saved)
    Format("plan", 2).write(saved, {}, {})
    with pytest.raises(InputError, match="format 2, newer than format 1. Upgrade"):
        FIRST.read(saved)


def test_damage_anywhere_is_refused_or_harmless(saved):
    whole, refused = saved.read_bytes(), 0
    for place in range(0, len(whole), 3):
        flipped = whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :]
        for damaged in (flipped, whole[:place]):
            saved.write_bytes(damaged)
            try:
                header, arrays = FIRST.read(saved)
            except InputError:
                refused += 1
            else:
                assert header == {"name": "é"} and arrays["a/b"].tolist() == list(range(500))
    assert refused > len(whole) / 2


def test_a_pickled_array_is_never_loaded(saved):
    with zipfile.ZipFile(saved, "a") as archive, archive.open("extra.npy", "w") as member:
        np.save(member, np.array([{}], object), allow_pickle=True)
    with pytest.raises(InputError, match="damaged"):
        FIRST.read(saved)
