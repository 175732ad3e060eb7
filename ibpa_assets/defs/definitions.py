"""The code location that workspace.yaml and `ibpa ui` load."""

from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.location import location_settings

defs = build_definitions(location_settings())
