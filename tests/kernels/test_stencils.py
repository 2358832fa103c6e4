import numpy as np
import pytest
from scipy import ndimage

from bandfuse.kernels.stencils import local_power, slopes_and_detail

shapes = pytest.mark.parametrize("shape", [(1, 1, 1), (1, 2, 64), (3, 9, 15), (2, 20, 131)])


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def blurred(image):
    return ndimage.convolve(image, np.outer([1, 2, 1], [1, 2, 1])[None] / 16, float, "reflect")


@shapes
def test_the_local_power_equals_its_plain_twin(shape):
    local_power(image := noise(shape), found := np.empty(shape[1:], "f4"))
    expected = blurred(np.square(image - blurred(image))).sum(0)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9)


@shapes
def test_the_slopes_and_the_detail_equal_their_plain_twins(shape):
    slopes_and_detail(image := noise(shape), 0.25, 3.0, found := np.empty((3, *shape), "f4"))
    expected = np.zeros_like(found)
    expected[0, :, 1:-1] = (image[:, 2:] - image[:, :-2]) / 4
    expected[1, ..., 1:-1] = (image[..., 2:] - image[..., :-2]) / 4
    expected[2] = 3 * (image - blurred(image))
    np.testing.assert_allclose(found, expected, atol=1e-5)
