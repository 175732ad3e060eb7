"""The code location that workspace.yaml and `ibpa ui` load."""

import dagster as dg

from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.location import fallback_settings, location_settings
from ibpa_assets.errors import InputError

try:
    defs = build_definitions(location_settings())
except InputError as error:
    # A location that does not load shows nothing and alerts nobody. Each run fails with this.
    dg.get_dagster_logger().error(str(error))
    defs = build_definitions(fallback_settings())
