"""Quick cases on drawn logs."""

from dataclasses import replace

from ibpa_assets.counterfactual import Study
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.rules import VALUATION_RULES
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.synthetic import draw_logs, labels_of


def case_of(market, traffic, seed=0, mechanisms=("GSP-tuned",), auctions=20_000, **settings):
    """A case under the rule that matches the bidders, and its click report."""
    log, report = draw_logs(market, traffic, seed)
    curves = replace(Study.coarse().curves, levels=8, draws=512, scoring_draws=2048)
    clicks, labels = fit_click_model(report, log, len(market.slot_effects)), labels_of(market)
    rule = traffic.equilibrium if traffic.equilibrium in VALUATION_RULES else "auto"
    options = EstimationOptions(**{"valuation_rule": rule, "pricing": traffic.pricing} | settings)
    behaviour = judge_bidders(log, clicks, labels, options, seed).behaviour
    equilibrium = traffic.equilibrium if rule != "auto" else None
    study = Study(curves, auctions, equilibrium, mechanisms)
    case = EstimationInputs(log, clicks, labels, options, study, behaviour, seed=seed)
    return replace(case, pooling=case.estimate().values.pooling), report
