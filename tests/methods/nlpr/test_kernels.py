"""Each compiled kernel of the default method against a plain NumPy twin."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from synthetic import make_pair, make_truth

from bandfuse.calibration.detail import BINOMIAL, NARROW
from bandfuse.calibration.misfit import WIDE
from bandfuse.kernels.operators import Operators
from bandfuse.methods.nlpr import fading, injection, weights
from bandfuse.methods.nlpr.heavy_ball import FULL, OFFSETS, STEP, solve
from bandfuse.methods.nlpr.synthesis import Parts, synthesise
from bandfuse.model.alignment import Alignment
from bandfuse.model.blur import Blur
from bandfuse.model.grid import Window

sides = st.integers(2, 90)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def difference(image, down, across):
    """X(j+τ) − X(j), and zero where j+τ is outside."""
    padded = np.pad(image, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    rows, cols = image.shape[1:]
    return np.nan_to_num(padded[:, 1 + down :, 1 + across :][:, :rows, :cols] - image)


@given(sides, sides)
def test_the_weights(rows, cols):
    guide, estimate = noise(2, rows, cols), noise(3, rows, cols, seed=1)
    ties = weights.patch_weights(guide, estimate, 2, np.ones((rows, cols), bool))
    for plane, (down, across) in zip(ties, OFFSETS, strict=True):
        a, b = (np.linalg.norm(difference(x, down, across), axis=0) for x in (guide, estimate))
        d = ndimage.convolve(a * b, np.outer(*[[0.1, 0.8, 0.1]] * 2), mode="constant") / (
            down**2 + across**2
        )
        expected = (a > 0) / (1 + 4 * d / 2)
        np.testing.assert_allclose(plane / FULL, expected, rtol=0.006, atol=2 / FULL)


@given(sides, sides)
def test_the_sweep(rows, cols):
    x, guide = noise(1, rows, cols), noise(1, rows, cols, seed=1)
    w = weights.patch_weights(guide, guide, 1, np.ones((rows, cols), bool))
    fast = x[0].copy()
    solve(fast, w, lambda image: np.multiply(image, 0.9, out=image).sum(), 3)
    before = x
    for _ in range(3):
        steps = [difference(x, *offset) for offset in OFFSETS]
        flows = w[:, None] / FULL * steps / np.reshape([2, 2, 4, 4], (4, 1, 1, 1))
        slope = sum(np.roll(p, o, (1, 2)) - p for p, o in zip(flows, OFFSETS, strict=True))
        x, before = 0.9 * (x - STEP * slope + 0.8 * (x - before)), x
    np.testing.assert_allclose(fast, x[0], atol=1e-4)


@given(sides, sides)
def test_the_shares_that_are_left_out(rows, cols):
    def blurred(image, taps):
        return ndimage.convolve1d(ndimage.convolve1d(image, taps, 1, float), taps, 2)

    coarse, residual = 2 * noise(2, rows, cols), 2.2 * noise(2, rows, cols, seed=1)
    voters, support = np.abs(noise(1, rows, cols, seed=2)).clip(0, 1), np.array([0.5, 1])
    own, misfit = (blurred((x - blurred(x, BINOMIAL)) ** 2, NARROW) for x in (coarse, residual))
    allowed = own * np.sqrt(1 + own / 40)
    votes = blurred(voters * (misfit - allowed) / (misfit + allowed), WIDE)
    odds = support[:, None, None] ** 2 / blurred(4 / own.mean(0, keepdims=True), WIDE)
    found = fading.left_out(coarse, residual, voters, support)
    np.testing.assert_allclose(found, (10 * votes).clip(0, 1) / (1 + odds**4), atol=1e-3)


def test_detail_injection():
    pair = make_pair(make_truth(2, (40, 36)))
    operators = Operators.of(pair, Alignment((0, 0), (Blur(2), Blur(2))))
    gains, guide, features = noise(4, 2, 5), noise(2, 40, 36), noise(3, 10, 9)
    downsampled = operators.downsample(guide)
    detail = guide - operators.upsample(downsampled)
    expected = np.einsum("mk,mij->kij", gains[0], guide)
    expected += np.einsum("fmk,fij,mij->kij", gains[1:], operators.upsample(features), detail)
    predicted = injection.predict(gains, guide, downsampled, features, operators)
    np.testing.assert_allclose(predicted, expected, atol=1e-4)


@given(st.integers(0, 3), st.booleans(), st.integers(0, 30), st.integers(1, 10))
def test_synthesis(solved, has_remainder, left, width):
    pair = make_pair(make_truth(2, (36, 40)))
    operators = Operators.of(pair, Alignment((0, 0), (Blur(2), Blur(2))))
    predicted, rest, linear = noise(3, 36, 40), noise(3, 36, 40, seed=1), noise(3, 9, 10)
    basis, remainder = noise(4, 5), noise(5, 9, 10, seed=2)
    channels = predicted + np.concatenate([rest[:solved], operators.upsample(linear)[solved:]])
    expected = np.einsum("kb,kij->bij", basis[:3], channels) + basis[3, :, None, None]
    expected += has_remainder * operators.upsample(remainder)
    parts = Parts(predicted, rest[:solved], linear[solved:], remainder[: 5 * has_remainder])
    window = Window(3, left, 20, width)
    expected[1::2] = expected[1::2].clip(0)
    result = synthesise(parts, basis, np.arange(5) % 2 == 1, operators, window)
    np.testing.assert_allclose(result, expected[:, *window.slices], atol=1e-4)
