from concurrent.futures import ThreadPoolExecutor

import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.warehouse import Home


def test_the_flag_comes_before_the_environment_and_that_before_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Home.find().root == tmp_path / "ibpa-home"
    (tmp_path / "ibpa.toml").write_text('Home = "from-file"')
    assert Home.find().root == tmp_path / "from-file"
    monkeypatch.setenv("IBPA_HOME", "from-environment")
    assert Home.find().root == tmp_path / "from-environment"
    assert Home.find("from-flag").root == tmp_path / "from-flag"


def test_the_lock_is_reentrant_and_shuts_out_others(home):
    def take():
        with home.lock(timeout=0.05, on_wait=lambda: None):
            return "taken"

    with ThreadPoolExecutor(1) as other:
        with home.lock():
            assert take() == "taken"
            with pytest.raises(InputError, match="another run"):
                other.submit(take).result()
        assert other.submit(take).result() == "taken"


def test_scratch_sweeps_what_the_dead_left_and_spares_the_living(home):
    with home.scratch() as living:
        (living.parent / "dead").mkdir()
        with home.scratch() as another:
            assert set(living.parent.iterdir()) == {living, another}
    assert not any(living.parent.iterdir())


def test_a_file_cannot_be_a_home(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="cannot be created"):
        Home(tmp_path / "taken").create()
