import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from edgehsi.training import splits
from tests.support.scenes import fields


@settings(max_examples=12)
@given(
    seed=st.integers(0, 999),
    reach=st.integers(0, 6),
    lines=st.integers(40, 90),
    fraction=st.floats(0.3, 0.6),
)
def test_blocks_keep_their_distance_and_every_class(seed, reach, lines, fraction):
    ids = fields(lines, 50, seed)[1]
    ids[3, 3] = 99  # a class of one pixel
    train, test = splits.block_split(ids, fraction, reach, np.random.default_rng(seed))
    assert cdist(np.argwhere(train), np.argwhere(test), "chebyshev").min() > reach
    assert set(ids[train]) == set(ids.ravel()) == set(ids[test]) | {99}
    assert abs(train.mean() - fraction) < 0.1


def test_a_random_share_is_stratified():
    ids = np.repeat([0, 1, 2, 3], [100, 200, 99, 1]).reshape(20, 20)
    chosen = splits.random_share(ids, 0.1, np.random.default_rng(0))
    assert np.bincount(ids[chosen]).tolist() == [0, 20, 10, 1]
    chosen = splits.random_share(ids, 0.03, np.random.default_rng(0), fewest=6)
    assert np.bincount(ids[chosen]).tolist() == [0, 6, 6, 1]


def test_validation_takes_the_ends_of_fields_or_else_random_pixels():
    ids, rng = np.ones((10, 10), int), np.random.default_rng(0)
    ends = splits.validation_share(ids, 0.3, True, rng)
    assert ends[7:].all() != ends[:, 7:].all()
    ids[::2] = ids[:, ::2] = 0
    assert splits.validation_share(ids, 0.2, True, rng).sum() == 5


def test_folds_hold_out_whole_fields_and_then_parts_of_long_ones():
    ids = np.zeros((40, 60), int)
    for n in range(6):
        ids[2:8, 10 * n : 10 * n + 8] = 1
    ids[10:20] = 2
    whole, parts = splits.folds([ids], True, np.random.default_rng(0))[0]
    assert whole[2:8, ::10].T.tolist() == [[n // 2] * 6 for n in range(6)]
    assert all(len(set(parts[2:8, 10 * n : 10 * n + 8].ravel())) == 1 for n in range(6))
    assert (parts[10:20] == np.arange(60) // 20).all()
    by_flight = splits.folds([ids * (ids == 1)] * 3, True, np.random.default_rng(0))
    assert [set(folds[:, ids == 1].ravel()) for folds in by_flight] == [{0}, {1}, {2}]
