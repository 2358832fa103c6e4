import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bandfuse.model.blur import STARCK_MURTAGH, Blur
from bandfuse.model.grid import Geometry, Window
from bandfuse.model.sampling import comparable, interpolation, nearest, sampling

blurs = st.just(STARCK_MURTAGH) | st.builds(Blur, st.floats(0, 3), st.floats(1, 6))
geometries = st.builds(
    Geometry, st.tuples(st.floats(1.5, 6), st.floats(1.5, 6)), st.tuples(*[st.floats(-2, 4)] * 2)
)


@given(geometries, blurs, blurs)
def test_every_operator_has_its_adjoint_and_keeps_a_constant(geometry, rows, cols):
    rng = np.random.default_rng(0)
    reduce = sampling(geometry, (rows, cols), (30, 24), (7, 5))
    for operator in reduce, interpolation(geometry, (30, 24), (7, 5)):
        x = rng.standard_normal((2, operator.rows.shape[1], operator.cols.shape[1]))
        y = rng.standard_normal(operator(x).shape)
        assert np.vdot(operator(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)))
        np.testing.assert_allclose(operator(np.ones_like(x)), 1, rtol=1e-5)


@given(geometries, blurs)
def test_a_ramp_is_sampled_at_the_coarse_pixels_centres(geometry, blur):
    geometry = geometry.shifted((25, 25))
    reduced = sampling(geometry, (blur, blur), (80, 80), (4, 4))(np.indices((80, 80), float))
    centres = np.array(geometry.origin) + np.array(geometry.ratio) * np.indices((4, 4)).T
    np.testing.assert_allclose(reduced, centres.T, atol=0.13)


def test_taps_are_scipys_convolution_and_decimation():
    image, taps = np.random.default_rng(0).random((20, 24)), np.array([1, 4, 6, 4, 1]) / 16
    expected = ndimage.convolve(image, np.outer(taps, taps), mode="reflect")[1::4, 1::4]
    operator = sampling(Geometry((4, 4), (1, 1)), (STARCK_MURTAGH,) * 2, (20, 24), (5, 6))
    np.testing.assert_allclose(operator(image), expected, atol=1e-6)


def test_a_box_is_the_block_mean():
    image = np.random.default_rng(0).random((12, 9))
    operator = sampling(Geometry.flush((3, 3)), (Blur(box=3),) * 2, (12, 9), (4, 3))
    np.testing.assert_allclose(operator(image), image.reshape(4, 3, 3, 3).mean((1, 3)), atol=1e-3)


@pytest.mark.parametrize("ratio", [2, 3, 4, 8])
def test_a_gaussian_has_the_gain_that_was_asked_for(ratio):
    blur = Blur.from_gain(0.3, ratio)
    assert blur.gain(ratio) == pytest.approx(0.3, abs=0.005)
    assert blur.variance == pytest.approx((0.4939 * ratio) ** 2, rel=1e-3)


def test_cubic_interpolation_reproduces_a_parabola():
    coarse = np.square(1.5 + 4 * np.arange(8.0)) * np.ones((8, 1))
    fine = interpolation(Geometry.flush((4, 4)), (32, 32), (8, 8))(coarse)
    np.testing.assert_allclose(fine[0, 6:-6], np.arange(6, 26) ** 2, rtol=1e-5)


def test_the_noise_in_differences_is_that_of_a_simulation():
    operator = sampling(Geometry.flush((2, 2)), (Blur(1), Blur(0.6)), (400, 400), (200, 200))
    noise = operator(np.random.default_rng(0).standard_normal((400, 400)))
    measured = (np.diff(noise, axis=0).var() + np.diff(noise, axis=1).var()) / 2
    assert operator.noise_in_differences == pytest.approx(measured, rel=0.03)


def test_coarse_pixels_that_see_a_gap_or_beyond_the_border_are_not_comparable():
    fine = np.ones((20, 20), bool)
    fine[9, 9] = False
    geometry, box = Geometry((4, 4), (1.5, -0.5)), Blur(box=4)
    expected = np.ones((5, 5), bool)
    expected[:, 0] = expected[2, 2] = False
    assert (comparable(geometry, (box, box), fine, np.ones((5, 5), bool)) == expected).all()


@given(geometries, st.integers(0, 20), st.integers(0, 20))
def test_a_window_and_the_pixels_that_cover_it_keep_their_relation(geometry, row, col):
    geometry, labels = geometry.shifted((-8.01, -8.01)), np.arange(900).reshape(30, 30)
    fine = Window(row, col, 9, 7)
    coarse = geometry.covering(fine)
    part = nearest(geometry.cropped(coarse, fine), labels[coarse.slices], fine.shape)
    assert (part == nearest(geometry, labels, (30, 30))[fine.slices]).all()
