"""The releases that were recorded, each in a folder of its name."""

import json
from pathlib import Path
from typing import NamedTuple


class Release(NamedTuple):
    """`offered` is its interface, and `stored` describes the files in its archive."""

    name: str
    archive: Path
    offered: dict
    stored: dict


def recorded(name):
    folder = Path(__file__).parent / name
    facts = (json.loads((folder / file).read_text()) for file in ("interface.json", "stored.json"))
    return Release(name, folder / "files.tar.xz", *facts)


RELEASES = [recorded("0.1.0"), recorded("199b44e")]  # 0.1.0 is commit 7984dd6


def lost(before, now):
    """The entries of each released list that today's lacks."""
    gaps = {key: sorted(set(names) - set(now.get(key, ()))) for key, names in before.items()}
    return {key: names for key, names in gaps.items() if names}
