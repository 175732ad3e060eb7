import numpy as np
import pytest

from ibpa_assets.core.streams import Stream, generator, scoring_seed, training_seed


@pytest.mark.parametrize("seed", [0, 1, 7])
def test_no_two_streams_or_parts_share_their_draws(seed):
    generators = [np.random.default_rng(pick(seed)) for pick in (training_seed, scoring_seed)]
    for stream in Stream:
        others = [] if stream == Stream.BOOTSTRAP else [(), (0, 0), (0, 1), (1, 0)]
        generators += [generator(seed, stream, *parts) for parts in [(0,), (1,), *others]]
    assert len({rng.random() for rng in generators}) == len(generators)


@pytest.mark.parametrize(
    ("stream", "parts", "key"),
    [
        (Stream.SIMULATION, (), [5, 1]),
        (Stream.ESTIMATION, (), [5, 11]),
        (Stream.BOOTSTRAP, (2,), [5, 13, 2]),
        (Stream.BACKTEST, (), [5, 14]),
    ],
)
def test_a_seed_keeps_giving_the_same_numbers(stream, parts, key):
    assert generator(5, stream, *parts).random() == np.random.default_rng(key).random()
