"""The stated deviation, held against the real error of made-up scenes."""

import numpy as np
import pytest
from synthetic import make_pair, make_truth

import bandfuse

TRUTH = make_truth(shape=(192, 192))


def fused(coarse, fine, **how):
    return bandfuse.fuse(coarse, fine, uncertainty=True, **how)


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


@pytest.mark.parametrize(
    ("ratio", "snr", "preset"), [(4, 40, None), (2, 40, None), (4, 25, None), (4, 40, "fast")]
)
def test_it_has_the_size_of_the_error_and_finds_the_worst_pixels(ratio, snr, preset):
    pair = make_pair(TRUTH, ratio, snr=snr)
    result = fused(pair.coarse, pair.fine, preset=preset)
    error, stated = (result.image - TRUTH).ravel(), result.uncertainty.ravel()
    assert 1 / 1.7 < rms(stated) / rms(error) < 2  # flat parcels are easier than real ground
    assert np.mean(abs(error) < 2 * stated) > 0.85
    ranked = error[stated.argsort()]
    assert rms(ranked[-len(error) // 10 :]) > 1.5 * rms(ranked[: len(error) // 2])


def test_it_grows_in_a_band_that_the_fine_image_does_not_see():
    truth = np.concatenate([TRUTH, make_truth(1, (192, 192), seed=5)])
    stated = fused(make_pair(truth).coarse, make_pair(TRUTH).fine).uncertainty
    assert rms(stated[4]) > 1.5 * rms(stated[:4])


def test_it_grows_under_a_cloud_that_one_image_has():
    pair, inside = make_pair(TRUTH), np.s_[:, 108:156, 108:156]
    clear = fused(pair.coarse, pair.fine).uncertainty
    pair.fine[:, 100:164, 100:164] = 2 * make_truth(1, (64, 64), seed=3)
    result = fused(pair.coarse, pair.fine)
    assert rms(result.uncertainty[inside]) > 1.5 * rms(clear[inside])
    assert 0.5 < rms(result.uncertainty[inside]) / rms((result.image - TRUTH)[inside]) < 3


def test_leaving_detail_out_over_flat_ground_does_not_make_it_the_surest():
    truth, inside = TRUTH.copy(), np.s_[:, 116:148, 116:148]
    truth[:, 92:172, 92:172] = TRUTH.mean((1, 2), keepdims=True)
    pair = make_pair(truth, snr=30)
    clear = fused(pair.coarse, pair.fine).uncertainty
    pair.fine[:, 100:164, 100:164] = 2 * make_truth(1, (64, 64), seed=3)
    result = fused(pair.coarse, pair.fine, flags=True)
    assert (result.flags[inside[1:]] & 1).all()
    assert rms(result.uncertainty[inside]) > rms(clear[inside])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_it_follows_the_units(unit):
    pair = make_pair(TRUTH[:, :96, :96])
    plain = fused(pair.coarse, pair.fine).uncertainty
    scaled = fused(pair.coarse * np.float32(unit), pair.fine).uncertainty
    assert np.median(abs(scaled / plain / unit - 1)) < 0.02


def test_tiles_leave_no_seams_and_threads_no_trace():
    pair = make_pair(TRUTH)
    whole = fused(pair.coarse, pair.fine).uncertainty
    one, three = (fused(pair.coarse, pair.fine, tile_size=64, threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one.uncertainty, three.uncertainty)
    assert np.quantile(abs(one.uncertainty / whole - 1)[:, 63:65], 0.99) < 0.05
