"""Quick cases on drawn logs."""

from dataclasses import replace

from ibpa_assets.counterfactual import Study
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.quality_adjustment import fit_click_model
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.synthetic import draw_logs, labels_of


def case_of(market, traffic, seed=0, mechanisms=("GSP-tuned",), auctions=20_000, **settings):
    """A case under the rule that matches the bidders, and its click report."""
    log, report = draw_logs(market, traffic, seed)
    curves = replace(Study.coarse().curves, levels=8, draws=512, scoring_draws=2048)
    case = EstimationInputs(
        log,
        fit_click_model(report, log, len(market.slot_effects)),
        labels_of(market),
        EstimationOptions(**{"valuation_rule": traffic.equilibrium} | settings),
        Study(curves, auctions, traffic.equilibrium, mechanisms),
        seed=seed,
    )
    return replace(case, pooling=case.estimate().values.pooling), report
