import pytest

from ibpa_assets.warehouse import Home


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path / "home")
