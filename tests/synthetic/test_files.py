import numpy as np
import pandas as pd
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.synthetic import write_demo


def test_the_demo_is_shaped_like_the_papers_summary_table(tmp_path):
    logs = write_demo(tmp_path, "small", bidders="envy-free")
    bids = pd.read_parquet(logs.bids)
    auctions = bids.drop_duplicates("auction_id")
    assert auctions.groupby(logs.settings["segment_by"]).ngroups == 72
    assert len(bids) / len(auctions) == pytest.approx(44.4 / 9.6, rel=0.02)
    assert bids.bid.mean() == pytest.approx(5.31, rel=0.02)
    assert bids.quality.mean() == pytest.approx(0.0096, rel=0.02)
    mix = auctions.slots.value_counts(normalize=True)[[1, 3, 8, 20]]
    np.testing.assert_allclose(mix, [0.14, 0.11, 0.42, 0.24], atol=0.005)
    retargeters = bids[bids.advertiser.str.startswith("retargeter")]
    assert set(retargeters.behavior) == {"browsing", "loyal"}


def test_the_seed_decides_the_files(tmp_path):
    first, again, other = (
        write_demo(tmp_path / name, "tiny", seed).bids.read_bytes()
        for name, seed in (("a", 0), ("b", 0), ("c", 1))
    )
    assert first == again != other


def test_an_unknown_size_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'small'"):
        write_demo(tmp_path, "smal")
