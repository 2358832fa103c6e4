import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from synthetic import make_pair, make_truth

from bandfuse.calibration.detail import surroundings
from bandfuse.calibration.misfit import WIDE, Misfit, structure
from bandfuse.kernels.banded import convolve

GROUND = make_pair(make_truth(3, (384, 384)), snr=None).coarse / 2
MIX = np.array([0.2, 0.5, 0.3], np.float32)
PAN, KNOWN = np.tensordot(MIX, GROUND, 1)[None], np.ones((96, 96), bool)
ONE_BAND = Misfit(*[np.ones((1, 1))] * 2, unshared=0.0, noise=1.0)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def model_error(coarse, fine):
    return Misfit.fit([coarse], [fine], [KNOWN]).model_error([coarse], [fine], [KNOWN])


def test_the_mix_that_both_images_show_is_found():
    misfit = Misfit.fit([GROUND + noise(3, 96, 96)], [PAN], [KNOWN])
    np.testing.assert_allclose(misfit.coarse_mix[:, 0] / misfit.fine_mix.item(), MIX, atol=0.01)
    assert misfit.unshared < 0.001
    assert misfit(GROUND + noise(3, 96, 96), PAN).var() == pytest.approx(misfit.noise, rel=0.1)


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2])
def test_a_model_error_of_known_size_is_recovered(share):
    tensor = ndimage.gaussian_filter(np.square(structure(PAN)).sum(0), (0, 0.7, 0.7))
    coarse = PAN + np.sqrt(share * tensor) * noise(1, 96, 96, seed=1) + noise(1, 96, 96)
    # It is a share of the coarse image's tensor, which holds the error too.
    expected = share * tensor.sum() / np.square(structure(coarse)).sum()
    assert model_error(coarse, PAN) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("level", [0.1, 1, 5])
def test_white_noise_is_no_model_error(level):
    assert model_error(GROUND / level + noise(3, 96, 96), PAN) < 0.002


@pytest.mark.parametrize("seed", range(3))
def test_noise_as_strong_as_the_detail_is_no_model_error(seed):
    faint = PAN / np.diff(PAN).std()
    assert model_error(faint + noise(1, 96, 96, seed=seed), faint) < 0.01


@given(st.integers(0, 99), st.integers(1, 4))
def test_a_filter_gives_the_same_at_the_marks_within_their_surroundings(seed, count):
    image, marks = noise(2, 90, 70, seed=seed), np.zeros((1, 90, 70), bool)
    marks.flat[np.random.default_rng(seed).integers(0, marks.size, count)] = True
    near = surroundings(marks, len(WIDE) // 2)
    whole, part = convolve(image, WIDE)[:, marks[0]], convolve(image[near], WIDE)[:, marks[near][0]]
    np.testing.assert_allclose(part, whole, atol=1e-6)
    assert image[near].shape[1] <= count * len(WIDE)


@pytest.mark.parametrize("own", [0.3, 1])
def test_light_that_only_one_sensor_sees_is_no_model_error(own):
    unseen = make_pair(make_truth(1, (384, 384), seed=1), snr=None).coarse / 2
    assert model_error(PAN + own * unseen + noise(1, 96, 96), PAN) < 0.02


@given(st.integers(1, 30), st.integers(1, 30), st.integers(0, 99))
def test_images_that_differ_by_noise_alone_have_no_outliers(rows, cols, seed):
    ground, own = noise(2, 1, rows, cols, seed=seed)
    known = np.ones((rows, cols), bool)
    moved, changed = ONE_BAND.outliers(50 * ground, 50 * ground + own.clip(-3, 3), known)
    assert not moved.any() and not changed.any()


def test_a_wide_disagreement_is_changed_ground_and_a_compact_one_a_thing_that_moved():
    coarse, fine = np.zeros((2, 1, 40, 70), np.float32)
    fine[:, 10:30, 10:30], fine[:, 20, 55] = 100 + 20 * noise(20, 20), 100
    moved, changed = ONE_BAND.outliers(coarse, fine, np.ones((40, 70), bool))
    assert not moved[:, 15:25, 15:25].any() and changed[:, 15:25, 15:25].min() == 1
    assert moved[0, 20, 55] == 1 and changed[0, 20, 55] < 0.5
