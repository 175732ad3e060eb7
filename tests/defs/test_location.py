import pytest

from ibpa_assets.defs.location import location_settings


@pytest.fixture
def folder(tmp_path, monkeypatch, own_home):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IBPA_HOME", str(own_home))
    return tmp_path


def test_without_logs_of_its_own_dagster_repeats_the_last_run(folder, own_home):
    settings = location_settings()
    assert settings.synthetic and settings.home == own_home and settings.levels == 10
    (own_home / "ibpa.toml").write_text("levels = 12")
    assert (location_settings().levels, location_settings().bids) == (12, settings.bids)


def test_a_file_that_names_logs_inherits_nothing(folder):
    (folder / "ibpa.toml").write_text('bids = "mine.csv"')
    settings = location_settings()
    assert (settings.bids, settings.clicks) == ((folder / "mine.csv",), ())
    assert not settings.synthetic and settings.levels == 100
