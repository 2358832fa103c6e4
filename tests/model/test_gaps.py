import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bandfuse.model.gaps import fill_gaps


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 1))
def test_valid_pixels_stay_and_what_the_others_held_has_no_effect(rows, cols, share):
    rng = np.random.default_rng(0)
    image, valid = rng.random((2, rows, cols), np.float32), rng.random((rows, cols)) < share
    filled = fill_gaps(np.where(valid, image, np.nan), valid)
    assert (filled[:, valid] == image[:, valid]).all()
    assert (filled == fill_gaps(np.where(valid, image, -3e38), valid)).all()


def test_a_gap_in_a_slope_leaves_no_step():
    slope, valid = np.indices((40, 40), np.float32)[:1], np.ones((40, 40), bool)
    valid[15:25, 15:25] = False
    assert np.abs(fill_gaps(slope, valid) - slope).max() < 2.5
