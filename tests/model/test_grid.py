import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bandfuse.model.grid import Window, tiling

windows = st.builds(Window, *[st.integers(0, 12)] * 4)


def marked(window):
    image = np.zeros((24, 24), int)
    image[window.slices] = 1
    return image


@given(windows, windows)
def test_the_overlap_holds_the_pixels_of_both(first, second):
    np.testing.assert_array_equal(marked(first.overlap(second)), marked(first) * marked(second))


@given(st.integers(1, 24), st.integers(1, 24), st.integers(1, 30))
def test_a_tiling_holds_each_pixel_once(rows, cols, side):
    covered = sum(map(marked, tiling((rows, cols), side)))
    np.testing.assert_array_equal(covered, marked(Window(0, 0, rows, cols)))
