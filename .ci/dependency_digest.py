"""Print a digest of the requirements and their pins, and of nothing else in pyproject.toml."""

import hashlib
import json
import tomllib
from pathlib import Path

root = Path(__file__).parents[1]
project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
pins = (root / "constraints.txt").read_text(encoding="utf-8").split()
lists = [project["dependencies"], project["optional-dependencies"], pins]
print(hashlib.sha256(json.dumps(lists).encode()).hexdigest())
