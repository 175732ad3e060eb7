import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.settings import Settings, load_settings
from ibpa_assets.settings.template import settings_text, toml_value

COMMENTED = {
    found[2]: found[1] for found in re.finditer(r"^# ((\w+) = .*)", settings_text({}, {}), re.M)
}


def test_the_template_sets_nothing_and_describes_every_key():
    assert tomllib.loads(settings_text({}, {})) == {}
    assert set(COMMENTED) == set(Settings.model_fields)
    assert all(field.description for field in Settings.model_fields.values())


@pytest.mark.parametrize("key", COMMENTED)
def test_each_line_works_once_uncommented(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ibpa.toml").write_text(COMMENTED[key])
    is_default = getattr(load_settings(), key) == getattr(Settings(), key)
    assert is_default != COMMENTED[key].endswith("# an example")


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.dictionaries(
        st.text(), st.lists(st.text() | st.booleans() | st.dates(), max_size=2), max_size=2
    )
)
def test_any_value_survives_being_written(value):
    assert tomllib.loads(f"key = {toml_value(value)}") == {"key": value}


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs/reference/settings.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `([a-z_]+)` \|", manual, re.M)) == set(Settings.model_fields)
