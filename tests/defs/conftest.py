import pytest

from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.step import RECIPES
from ibpa_assets.settings import Settings


@pytest.fixture(autouse=True, scope="module")
def real_recipes():
    """A test's stand-in for an asset takes the real one's name, which later files need back."""
    build_definitions(Settings())
    before = dict(RECIPES)
    yield
    RECIPES.update(before)
