"""The bound, the clearing prices and the sweeps. No later step reads them."""

from ibpa_assets.warehouse.store import Table, as_rows

_METRICS = """revenue DOUBLE, revenue_se DOUBLE, advertiser_welfare DOUBLE, total_welfare DOUBLE,
    allocation_rate DOUBLE, auctions BIGINT"""
_PARTITION = "attributes BIGINT, blocks BIGINT, mechanism VARCHAR"

CLEARING_PRICES = Table(
    "clearing_prices",
    "segment VARCHAR, clearing_price DOUBLE, relative_price DOUBLE, sold_share DOUBLE",
)
EX_ANTE_BOUND = Table(
    "ex_ante_bound", "mechanism VARCHAR, revenue DOUBLE, bound DOUBLE, share DOUBLE, menus VARCHAR"
)
DISCLOSURE_SWEEP = Table(
    "disclosure_sweep", f"disclosure VARCHAR, {_PARTITION}, {_METRICS}, best BOOLEAN"
)
INFORMATION_SWEEP = Table(
    "information_sweep", f"information VARCHAR, {_PARTITION}, {_METRICS}, best_revenue DOUBLE"
)
WELFARE_FRONTIER = Table("welfare_frontier", f"utility_weight DOUBLE, {_METRICS}")
CORRELATION_SWEEP = Table(
    "correlation_sweep",
    """correlation DOUBLE, fitted_correlation DOUBLE, baseline VARCHAR, revenue DOUBLE,
    revenue_se DOUBLE, misfit_revenue DOUBLE, misfit_cost DOUBLE, misfit_uplift DOUBLE,
    uplift DOUBLE, uplift_se DOUBLE, uplift_over_tuned DOUBLE, uplift_over_tuned_se DOUBLE,
    uplift_over_opt_sb DOUBLE, uplift_over_opt_sb_se DOUBLE, auctions BIGINT""",
)

write_clearing_prices, write_bound = as_rows(CLEARING_PRICES), as_rows(EX_ANTE_BOUND)
write_disclosure, write_information = as_rows(DISCLOSURE_SWEEP), as_rows(INFORMATION_SWEEP)
write_frontier, write_correlation = as_rows(WELFARE_FRONTIER), as_rows(CORRELATION_SWEEP)
