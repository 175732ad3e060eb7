"""`report.html` and the assets' plots, from result tables alone."""

from ibpa_assets.report.figures import plot_asset
from ibpa_assets.report.page import render_report

__all__ = ["plot_asset", "render_report"]
