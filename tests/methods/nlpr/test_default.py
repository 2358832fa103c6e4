import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from synthetic import make_pair, make_response, make_truth, psnr

from bandfuse.calibration.registration.loop import calibrate
from bandfuse.methods.nlpr.default import METHOD, fit
from bandfuse.methods.nlpr.settings import Settings
from bandfuse.model.blur import Blur
from bandfuse.model.errors import BandfuseError
from bandfuse.model.grid import Geometry, Window
from bandfuse.model.pair import Pair

TRUTH = make_truth(4, (160, 160))
PAIR = make_pair(TRUTH)


def fitted(pair, sensor=None, **changes):
    return fit([pair], sensor or calibrate([pair]), Settings(**changes))


def fuse(pair, sensor=None, **changes):
    return fitted(pair, sensor, **changes).apply(pair, Window.whole(pair.fine_shape)).image


def interpolate(pair):
    return calibrate([pair]).interpolation(pair)(pair.coarse)


def rms(image):
    return float(np.sqrt(np.mean(np.square(image, dtype=float))))


@pytest.mark.parametrize(
    ("bands", "fine_bands", "ratio", "snr", "gain"),
    [
        (4, 1, 4, 40, 5),
        (4, 1, 2.5, None, 6),
        (8, 1, 2, 20, 3.8),
        (60, 4, 4, 35, 10),
        (60, 1, 8, 25, 3),
    ],
)
def test_it_is_far_better_than_interpolation(bands, fine_bands, ratio, snr, gain):
    truth = make_truth(bands, (120, 120))
    pair = make_pair(truth, ratio, fine_bands, snr, shift=(1.3, -0.8))
    assert psnr(fuse(pair), truth) > psnr(interpolate(pair), truth) + gain


@pytest.mark.parametrize(
    ("snr", "without"),
    [(40, {"iterations": 0}), (40, {"adaptive": False}), (25, {"denoise": False})],
)
def test_each_stage_helps(snr, without):
    pair = make_pair(TRUTH, snr=snr)
    assert psnr(fuse(pair), TRUTH) > psnr(fuse(pair, **without), TRUTH) + 0.05


@settings(max_examples=8, phases=[Phase.generate])
@given(*[st.sampled_from([1e-12, 0.003, 7.0, 1e12]), st.floats(-5000, 5000)] * 2)
def test_scale_and_offset_of_either_image_change_nothing(scale, offset, fine_scale, fine_offset):
    coarse, fine = (PAIR.coarse + offset) * scale, (PAIR.fine + fine_offset) * fine_scale
    result, expected = fuse(Pair.of(coarse, fine, PAIR.geometry)) / scale - offset, fuse(PAIR)
    assert rms(result - expected) < 0.03 * rms(expected - TRUTH)


def test_a_tile_with_its_halo_matches_the_whole_after_pickling():
    method, window = pickle.loads(pickle.dumps(fitted(PAIR))), Window(50, 61, 40, 45)
    padded, whole = window.grown(method.halo), fuse(PAIR)
    tile = method.apply(PAIR.cropped(padded), window.within(padded))
    assert rms(tile.image - whole[:, *window.slices]) < 0.03 * rms(whole - TRUTH)
    assert len(tile.convergence) == method.settings.iterations
    assert tile.convergence[-1] < tile.convergence[0] / 2


def test_a_flat_tile_stops_early_and_differs_by_far_less_than_the_noise():
    pair = make_pair(make_truth(4, (128, 128)))
    method, whole = fitted(pair, sensor := calibrate([pair])), Window.whole((128, 128))
    rng, unit = np.random.default_rng(0), sensor.coarse_noise[:, None, None]

    def flat(image, noise):
        return np.float32(image.mean((1, 2), keepdims=True) + noise * rng.normal(size=image.shape))

    sea = replace(pair, coarse=flat(pair.coarse, unit), fine=flat(pair.fine, sensor.fine_noise))
    coast = replace(sea, coarse=sea.coarse.copy(), fine=sea.fine.copy())
    coast.coarse[..., :4], coast.fine[..., :16] = pair.coarse[..., :4], pair.fine[..., :16]
    early, full = (method.apply(tile, whole) for tile in (sea, coast))
    assert (len(early.convergence), len(full.convergence)) == (2, 5)
    assert rms(((early.image - full.image) / unit)[..., 64:]) < 0.2


def test_no_band_of_a_clean_cube_is_worse_than_interpolation():
    own = np.random.default_rng(0).standard_normal((80, 96, 96), np.float32)
    truth = make_truth(80) + 100 * ndimage.gaussian_filter(own, (0, 2, 2))
    truth[-1] = 1000 + truth[-1] - make_truth(80)[-1]
    pair = make_pair(truth, fine_bands=3, snr=None)
    ours, plain = (np.square(x - truth).mean((1, 2)) for x in (fuse(pair), interpolate(pair)))
    assert (ours < 1.02 * plain).all()


@pytest.mark.parametrize("kind", ["unrelated", "noise", "flat"])
def test_a_useless_guide_adds_no_false_detail(kind):
    fine = {
        "unrelated": make_truth(1, (160, 160), seed=5),
        "noise": np.random.default_rng(0).random((1, 160, 160), np.float32),
        "flat": np.ones((1, 160, 160), np.float32),
    }[kind]
    pair = replace(PAIR, fine=fine)
    assert psnr(fuse(pair), TRUTH) > psnr(interpolate(pair), TRUTH) - 0.1


def test_a_cloud_in_the_fine_image_alone_stays_out_of_the_result():
    cloud, fine = np.s_[:, 50:100, 60:110], PAIR.fine.copy()
    fine[cloud] = 1500 + make_truth(1, (50, 50), seed=3)
    error, plain = fuse(replace(PAIR, fine=fine)) - TRUTH, interpolate(PAIR) - TRUTH
    assert rms(error[cloud]) < 1.6 * rms(plain[cloud])
    assert rms(error[:, 120:]) < 0.75 * rms(plain[:, 120:])


@pytest.mark.parametrize(("image", "value"), [("coarse", 6e4), ("fine", 1e4)])
def test_a_hot_pixel_spoils_only_its_surroundings(image, value):
    spoilt, far = getattr(PAIR, image).copy(), np.s_[:, 80:]
    spoilt[0, 20 if image == "fine" else 5, 20] = value
    error = fuse(replace(PAIR, **{image: spoilt})) - TRUTH
    assert rms(error[far]) < 1.15 * rms((fuse(PAIR) - TRUTH)[far])


def test_each_band_may_have_units_of_its_own():
    units = np.array([1e-4, 1, 1e4, 1], np.float32)[:, None, None]
    result = fuse(replace(PAIR, coarse=PAIR.coarse * units)) / units
    assert psnr(result, TRUTH) > psnr(fuse(PAIR), TRUTH) - 0.3


def test_coarse_pixels_beyond_the_fine_image_do_not_ring_into_it():
    pair = make_pair(TRUTH, ratio=2, snr=None)
    cut = Pair.of(pair.coarse, pair.fine[:, :, 4:], pair.geometry.shifted((0, -4)))
    near = np.s_[:, :, 8:16]
    assert rms(fuse(cut)[:, :, 4:12] - TRUTH[near]) < 1.1 * rms((fuse(pair) - TRUTH)[near])


def test_a_resampled_coarse_image_does_not_ring():
    native = make_pair(TRUTH, ratio=5, snr=60).coarse
    index = np.arange(80) * 2 // 5
    pair = Pair.of(native[:, index][:, :, index], PAIR.fine, Geometry.flush((2, 2)))
    assert psnr(fuse(pair), TRUTH) > psnr(interpolate(pair), TRUTH) + 3


def test_under_model_error_broad_colours_are_kept_and_tiles_agree():
    noise = np.random.default_rng(0).standard_normal((2, 160, 160))
    places = np.indices((160, 160)) + 25 * ndimage.gaussian_filter(noise, (0, 5, 5))
    haze = np.linspace(0, 200, 160, dtype=np.float32)
    fine = ndimage.map_coordinates(PAIR.fine[0], places, mode="reflect") + haze
    pair, window = replace(PAIR, fine=fine[None]), Window(40, 40, 30, 30)
    method, whole = fitted(pair), fuse(pair)
    assert method.error_filter is not None
    assert abs(np.mean((whole - TRUTH)[:, :, -40:])) < 10
    padded = window.grown(method.halo)
    tile = method.apply(pair.cropped(padded), window.within(padded)).image
    assert rms(tile - whole[:, *window.slices]) < 0.02 * rms(whole - TRUTH)


def other_optics(sigma):
    """The fine image is blurrier than the truth, and sees some light that no coarse band does."""
    pair = make_pair(TRUTH, ratio=2, snr=60)
    seen = pair.fine + 30 * (TRUTH[0] / TRUTH[3]) ** 2
    return replace(pair, fine=ndimage.gaussian_filter(seen, (0, sigma, sigma)))


@pytest.mark.parametrize(("blur", "least"), [(None, 0.04), ((Blur.from_gain(0.3, 2),) * 2, 0.18)])
def test_the_fine_images_own_blur_is_undone_as_far_as_it_is_sure(blur, least):
    pair = other_optics(0.5)
    sensor = calibrate([pair], blur=blur)
    assert least < fitted(pair, sensor).settings.sharpen < 0.26  # the blur's variance is 0.215
    assert psnr(fuse(pair, sensor), TRUTH) > psnr(fuse(pair, sensor, sharpen=0), TRUTH) + 0.2


@pytest.mark.parametrize("snr", [35, None])
def test_an_exact_mix_of_the_bands_is_not_sharpened(snr):
    assert fitted(make_pair(TRUTH, gain=0.35, snr=snr)).settings.sharpen == 0


def test_a_given_response_is_obeyed():
    pair, response = make_pair(TRUTH, snr=60), np.array([[0.1], [0.2], [0.3], [0.4]])
    sensor = calibrate([pair], response)
    assert not np.allclose(response, make_response(4, 1))
    method = fitted(pair, sensor)
    gains = method.predictor.gains
    through = gains[0] @ method.components.synthesis @ sensor.response @ method.guide.axes
    assert through.item() == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("gap_in", ["coarse", "fine", "both"])
def test_a_gap_leaves_no_halo(gap_in):
    hole = np.zeros((40, 40), bool)
    hole[14:26, 14:26] = True
    fine_hole = hole.repeat(4, 0).repeat(4, 1)
    masks = (None if gap_in == "fine" else ~hole), (None if gap_in == "coarse" else ~fine_hole)
    rim = ndimage.binary_dilation(fine_hole, iterations=8) & ~fine_hole
    result = fuse(Pair.of(PAIR.coarse, PAIR.fine, PAIR.geometry, *masks))
    assert rms((result - TRUTH)[:, rim]) < 1.3 * rms((fuse(PAIR) - TRUTH)[:, rim])


@settings(max_examples=40)
@given(
    st.integers(2, 12),
    st.integers(2, 12),
    st.sampled_from([2, 3]),
    st.sampled_from([(1, 1), (3, 1), (3, 3), (30, 2), (2, 2)]),
    st.sampled_from([1, 0.7, 0.1]),
)
def test_tiny_and_ragged_pairs_give_a_sane_image(rows, cols, ratio, bands, share):
    truth = make_truth(bands[0], (rows * ratio, cols * ratio))
    pair = make_pair(truth, ratio, bands[1])
    valid = np.random.default_rng(0).random((rows, cols)) < share
    valid[:2, :2] = True
    pair = Pair.of(pair.coarse, pair.fine, pair.geometry, valid)
    assert np.abs(fuse(pair) - truth)[:, pair.valid()].max() < truth.max()


def test_too_small_a_pair_is_refused():
    with pytest.raises(BandfuseError, match="at least 2×2"):
        fuse(make_pair(TRUTH[:, :4, :8]))


def test_a_setting_out_of_range_is_refused():
    with pytest.raises(BandfuseError, match="smoothing cannot be 0"):
        Settings(smoothing=0)


def shadowed(level):
    """Small patches of nearly no light in bright ground, which the first band barely shows."""
    truth = TRUTH.copy()
    truth[:, 40:120, 40:120] *= np.where(np.indices((80, 80)).sum(0) % 23 < 9, 0.002, 1)
    truth[0, 40:120, 40:120] = 2
    return make_pair(truth + level, snr=None)


def test_no_light_is_negative_unless_the_coarse_image_says_so():
    assert fuse(shadowed(0)).min() == 0
    assert fuse(shadowed(-100))[0, 60:100, 60:100].mean() < -90


def test_a_rare_negative_value_stays_in_a_band_that_is_otherwise_positive():
    pair = shadowed(0)
    sunk = replace(pair, coarse=pair.coarse.copy())
    sunk.coarse[0, 19:22, 19:22] = -50
    result = fitted(pair).apply(sunk, Window.whole(pair.fine_shape)).image[0]
    assert result[80:84, 80:84].mean() < -25
    result[68:96, 68:96] = 0
    assert result.min() == 0


def warped(pair, amount):
    """The coarse pixels lie off their places at random, too roughly for a field to follow."""
    noise = np.random.default_rng(0).standard_normal((2, *pair.coarse_shape))
    offsets = ndimage.gaussian_filter(noise, (0, 1, 1))
    places = np.indices(pair.coarse_shape) + amount * offsets / offsets.std()
    coarse = [ndimage.map_coordinates(band, places, mode="reflect") for band in pair.coarse]
    return replace(pair, coarse=np.array(coarse))


def test_under_model_error_one_poor_fine_band_does_not_discredit_the_others():
    truth = make_truth(12, (160, 160))
    pair = warped(make_pair(truth, fine_bands=4, snr=50), 0.2)
    foreign = replace(pair, fine=np.concatenate([pair.fine, make_truth(1, (160, 160), seed=7)]))
    assert calibrate([foreign]).explained.min() < 0.5
    assert psnr(fuse(foreign), truth) > psnr(fuse(pair), truth) - 1


def test_the_fast_preset_is_the_linear_estimate_and_not_far_behind():
    fast = fit([PAIR], calibrate([PAIR]), METHOD.presets["fast"])
    fused = fast.apply(PAIR, Window.whole(PAIR.fine_shape))
    assert fused.convergence == ()
    assert psnr(fused.image, TRUTH) > psnr(fuse(PAIR), TRUTH) - 2.5


@pytest.mark.parametrize(("bands", "fine_bands", "ratio"), [(4, 1, 4), (6, 4, 2), (60, 4, 4)])
def test_planes_bound_the_working_memory(bands, fine_bands, ratio):
    pair = make_pair(make_truth(bands, (320, 320)), ratio, fine_bands, snr=30)
    method, window = fitted(pair), Window.whole(pair.fine_shape)
    method.apply(pair, window)
    tracemalloc.start()
    method.apply(pair, window)
    peak = tracemalloc.get_traced_memory()[1] / pair.fine[0].nbytes - bands
    tracemalloc.stop()
    assert method.planes / 4 < peak <= method.planes
