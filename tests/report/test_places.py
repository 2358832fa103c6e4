import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bandfuse.report.colours import png
from bandfuse.report.places import audit_windows, crop_side

SIDES = st.integers(1, 700) | st.integers(1, 1_000_000)


@given(SIDES, SIDES, st.integers(1, 4096), st.floats(1.05, 128))
def test_windows_are_bounded_apart_and_inside(rows, cols, bands, ratio):
    windows = audit_windows((rows, cols), bands, ratio)
    assert 0 < sum(math.prod(window.shape) for window in windows) <= 640**2
    assert all(window == window.clipped((rows, cols)) for window in windows)
    first, *others = windows
    assert not any(all(other.within(first).clipped(first.shape).shape) for other in others)


def test_crops_of_pure_noise_leave_room_in_ten_megabytes():
    for pictures in (5, 18, 54):
        side = crop_side(pictures, bands=4)
        noise = np.random.default_rng(0).integers(0, 256, (side, side, 3), np.uint8)
        valid = np.ones((side, side), bool)
        valid[0, 0] = False
        assert 3 * pictures * len(png(noise, valid)) * 4 / 3 < 7.5e6
