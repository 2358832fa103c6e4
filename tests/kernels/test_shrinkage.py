import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from synthetic import make_truth

from bandfuse.kernels import shrinkage


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def shrunk(image, first=None):
    def spectra(x):
        blocks = sliding_window_view(np.pad(x, 3, "symmetric"), (4, 4))
        return fft.dctn(blocks, axes=(2, 3), norm="ortho")

    values = spectra(image)
    if first is None:
        gains = 1.0 * (values**2 > 2.7**2)
    else:
        gains = spectra(first) ** 2 / (spectra(first) ** 2 + 1)
    gains[..., 0, 0] = 1
    blocks, trust = fft.idctn(values * gains, axes=(2, 3), norm="ortho"), 1 / (gains**2).sum((2, 3))
    trust[int(first is None) :: 2] = 0
    sums, totals = np.zeros((2, len(image) + 6, image.shape[1] + 6))
    for i, j in np.ndindex(4, 4):
        place = np.s_[i : i + trust.shape[0], j : j + trust.shape[1]]
        sums[place] += trust * blocks[..., i, j]
        totals[place] += trust
    return sums[3:-3, 3:-3] / totals[3:-3, 3:-3]


@pytest.mark.parametrize("shape", [(30, 37), (31, 16), (5, 3)])
def test_shrinkage_is_its_numpy_twin(shape):
    image = make_truth(1, shape)[0] / 30 + noise(*shape)
    np.testing.assert_allclose(shrinkage.shrink(image), shrunk(image, shrunk(image)), atol=1e-3)


def test_shrinkage_removes_noise():
    clean = make_truth(1, (30, 37))[0] / 30
    assert np.std(shrinkage.shrink(clean + noise(30, 37)) - clean) < 0.75
