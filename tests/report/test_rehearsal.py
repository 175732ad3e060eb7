from dataclasses import replace

from ibpa_assets.rehearsal.suggestions import SegmentBid, Statement
from ibpa_assets.report import render_report
from ibpa_assets.report.statement import render_statement
from tests.rehearsal.test_parts import two_bidders, uniform
from tests.report.tables import HOSTILE, Page, database, invent, rehearsed


def test_a_contradiction_is_a_banner_and_the_loss_on_day_one_is_stated():
    names = {"segments": HOSTILE[:3], "advertisers": HOSTILE[:3]}
    page = Page(render_report(database(invent(**names) | rehearsed(**names))))
    banner, _, rest = page.text.partition("For the analyst")
    assert f"contradict the forecast. They part most in {HOSTILE[0]!r}" in banner
    assert "earns 20% less than today’s auction, and bids must rise by 15%" in rest
    assert "its clicks change by −55%, or by −2.0% once all bid their values" in rest
    assert "script" not in dict(page.tags)


def test_a_statement_keeps_names_as_text_and_needs_no_figures():
    logged = two_bidders(uniform(10))
    bids = [SegmentBid(name, None, 1.0, None) for name in HOSTILE]
    statement = Statement(HOSTILE[0], logged.today, [], bids, logged, False, "<b>", False, False)
    page = Page(render_statement(statement))
    assert (
        HOSTILE[0] in page.text and "won too few" in page.text and "script" not in dict(page.tags)
    )
    assert "(in the unit of your bids)" in render_statement(replace(statement, currency=None))
    assert "nothing to suggest" in render_statement(replace(statement, bids=[]))
