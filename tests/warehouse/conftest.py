import pytest

from ibpa_assets.warehouse import Home
from tests.ingest.logs import Loader


@pytest.fixture
def load(tmp_path):
    return Loader(tmp_path)


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path / "home")
