"""What kind of bidders the logs show."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ibpa_assets.core.findings import Findings
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.bidders.checks import (
    advertiser_accounts,
    bid_to_value_rows,
    check_behaviour,
)
from ibpa_assets.estimation.bidders.standing import FRESH
from ibpa_assets.estimation.logs import Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.rules import VALUATION_RULES
from ibpa_assets.estimation.values.valuation import Behaviour, ValueReader
from ibpa_assets.warehouse.estimation import arrays
from ibpa_assets.warehouse.sql import Connection, fetch_rows, table_names, write_table

_BEHAVIOUR = pa.schema(
    {
        "valuation_rule": pa.string(),
        "pricing": pa.string(),
        "reason": pa.string(),
        "envy_free_share": pa.float64(),
        "standing_share": pa.float64(),
        "persistent_share": pa.float64(),
        "correlation": pa.float64(),
        "correlation_measured": pa.bool_(),
        "prices_matched": pa.float64(),
    }
)
_BID_TO_VALUE = pa.schema(
    {"bid": pa.float64(), "bids": pa.int64()}
    | dict.fromkeys(("value", "low", "high"), pa.float64())
)


def write_bidding_behaviour(con: Connection, options: EstimationOptions, seed: int) -> Findings:
    """Test a sample of the logs. `read_behaviour` reads the verdict back."""
    labels = arrays.read_labels(con)
    clicks = arrays.read_click_model(con, labels)
    sample = arrays.read_sample(con, options.sample_bids, seed)
    sample = arrays.read_qualities(con, labels).fill(sample)
    paid = arrays.read_prices_paid(con, options.sample_bids, seed)
    judgement = judge_bidders(sample, clicks, labels, options, seed, paid)
    behaviour, envy, prices = judgement.behaviour, judgement.envy, judgement.prices
    measured = options.correlation is None and behaviour.correlation is not None
    row = {
        "valuation_rule": behaviour.rule.name,
        "pricing": behaviour.pricing,
        "reason": judgement.reason,
        "envy_free_share": envy.envy_free_share if envy else None,
        "standing_share": judgement.standing_share,
        "persistent_share": judgement.persistent_share,
        "correlation": behaviour.correlation if measured else options.correlation or 0.0,
        "correlation_measured": measured,
        "prices_matched": prices[behaviour.pricing].share if prices else None,
    }
    reader = ValueReader.of(sample, clicks, options, behaviour)
    bounds = reader.bounds(sample)
    accounts = advertiser_accounts(sample, reader, bounds)
    advertisers = pa.table(
        {
            "advertiser": labels.with_anonymous(),
            "bids": accounts.bids,
            "spend_share": accounts.spend / (accounts.spend.sum() or 1),
            "standing": behaviour.is_standing,
            "standing_class": pa.array(behaviour.standing_class + 1, mask=~behaviour.is_standing),
            "bid_to_value": pa.array(accounts.bid_to_value, from_pandas=True),
            "regret": pa.array(accounts.regret, from_pandas=True),
        }
    )
    write_table(con, "bidding_behaviour", pa.Table.from_pylist([row], _BEHAVIOUR))
    write_table(con, "advertiser_behaviour", advertisers.filter(accounts.bids > 0))
    curve = bid_to_value_rows(sample, bounds)
    write_table(con, "bid_to_value", pa.Table.from_pylist(curve, _BID_TO_VALUE))
    return check_behaviour(judgement, reader, accounts)


def read_behaviour(con: Connection, labels: Labels) -> Behaviour:
    """From the tables of `bidding_behaviour`. Advertisers that its sample missed count as fresh."""
    if "bidding_behaviour" not in table_names(con):
        raise InputError("the bidders have not been tested", "Materialize bidding_behaviour.")
    (row,) = fetch_rows(con, "FROM bidding_behaviour")
    query = "SELECT advertiser, standing_class - 1 FROM advertiser_behaviour WHERE standing"
    class_of = dict(con.execute(query).fetchall())
    return Behaviour(
        row["pricing"],
        VALUATION_RULES[row["valuation_rule"]],
        standing_class=np.array([class_of.get(name, FRESH) for name in labels.with_anonymous()]),
        correlation=row["correlation"] if row["correlation_measured"] else None,
    )
