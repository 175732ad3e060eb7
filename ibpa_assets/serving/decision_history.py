"""The public import path of `read_decisions`."""

from ibpa_assets.ingest.decisions.history import DecisionHistory, read_decisions

__all__ = ["DecisionHistory", "read_decisions"]
