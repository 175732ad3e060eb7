# `ibpa ui` needs no such file. This one is for Dagster's own commands, run from the checkout.
load_from:
  - python_module:
      module_name: ibpa_assets.defs.definitions
      location_name: ibpa
