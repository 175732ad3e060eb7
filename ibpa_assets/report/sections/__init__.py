"""The sections after the answer, by anchor. Each is None when it has no table to speak of."""

from ibpa_assets.report.sections.comparison import comparison

SECTIONS = {"comparison": comparison}
