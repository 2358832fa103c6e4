"""What the pilot leaves of the coarse image: how much is signal, and a first estimate of that.

In each principal channel the residual is modelled as a power-law field, seen through the blur and
the sampling, plus white noise. Model error that the blur could not have let through then counts as
noise, and is not deconvolved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bandfuse.calibration.blocks import block_spectra
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.blur import Blur, cubic
from bandfuse.model.grid import RowCol
from bandfuse.model.sampling import Separable
from bandfuse.model.transforms import dct_matrix

_EXPONENT = 1.1  # natural scenes have a power of about 1/f²
_TABLE = np.linspace(0, np.pi, 33)
_NOISE_TO_SIGNAL = np.logspace(-4, 2.5, 40)
_EXCESS_COST = 0.01  # per coefficient, for noise of e times the sensor's


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual's statistics.

    Attributes
    ----------
    axes : array (component, channel)
        To channels that are uncorrelated and whose signal has unit strength, strongest first.
    noise : array (channel,)
        The variance of the noise in those units.
    wiener : array (channel, row frequency, col frequency)
        The filter after which cubic interpolation gives the best linear estimate.
    """

    axes: Array
    noise: Array
    wiener: Array

    def filtered(self, channels: Array) -> Array:
        """Apply the Wiener filter on the coarse grid."""
        (row_dct, row_table), (col_dct, col_table) = map(_transforms, channels.shape[1:])
        dct = Separable(row_dct, col_dct)
        return dct.adjoint(dct(channels) * Separable(row_table, col_table)(self.wiener))


def fit_residual(
    residuals: Sequence[Array], masks: Sequence[Mask], blur: tuple[Blur, Blur], ratio: RowCol
) -> Residual:
    """Fit the model by maximum likelihood to residuals whose sensor noise is about one."""
    spectra = block_spectra(residuals, masks)
    channels, count, size, _ = spectra.shape
    frequencies = np.pi * np.arange(size) / size
    detail = spectra * np.hypot(frequencies[:, None], frequencies)
    detail = detail.reshape(channels, -1)
    axes = np.linalg.eigh(detail @ detail.T)[1][:, ::-1]
    power = np.square(np.tensordot(axes.T, spectra, 1)).sum(1) / max(count, 1)
    shape = _seen_power(frequencies, blur, ratio)
    signal, noise = _split(power.reshape(channels, -1)[:, 1:] + 1e-6, shape.ravel()[1:])

    seen = _seen_power(_TABLE, blur, ratio)
    passed = np.outer(*map(_round_trip, blur, ratio))
    wiener = seen / (seen + (noise / signal)[:, None, None]) * passed / (passed**2 + 1e-5)
    wiener[:, 0, 0] = 1
    return Residual(axes / np.sqrt(signal), noise / signal, wiener.astype(np.float32))


def _split(power: Array, shape: Array) -> tuple[Array, Array]:
    """The (signal, noise) per channel under which `signal·shape + noise` is most likely.

    Sharp optics make aliased signal look white, so noise beyond the sensor's needs good evidence.
    """
    models = shape + _NOISE_TO_SIGNAL[:, None]
    scales = np.exp(np.linspace(-1, 1, 9))
    signal = (power @ (1 / models).T / len(shape))[..., None] * scales
    noise = signal * _NOISE_TO_SIGNAL[:, None]
    cost = np.log(signal) + 1 / scales + np.log(models).mean(1)[:, None]
    cost += _EXCESS_COST * np.log(noise).clip(0) ** 2
    best = (
        np.arange(len(power)),
        *np.unravel_index(cost.reshape(len(power), -1).argmin(1), cost.shape[1:]),
    )
    return signal[best], noise[best]


def _aliases(frequencies: Array, blur: Blur, ratio: float) -> tuple[Array, Array]:
    """The frequencies that fold onto each of these, and the blur's gain at each."""
    folded = np.abs(frequencies[:, None] + 2 * np.pi * np.arange(-2, 3))
    last = math.ceil(blur.reach)
    places = np.arange(-last, last + 1) + 0.25
    weights = blur.weights(places)
    gains = np.cos(folded[..., None] * places / ratio) @ weights / weights.sum()
    return folded, gains * (folded <= np.pi * ratio)


def _seen_power(frequencies: Array, blur: tuple[Blur, Blur], ratio: RowCol) -> Array:
    """The power spectrum on the coarse grid of a unit power-law field."""
    (rows, row_gains), (cols, col_gains) = map(_aliases, [frequencies] * 2, blur, ratio)
    power = (np.add.outer(rows**2, cols**2) + 0.01) ** -_EXPONENT
    return (power * np.multiply.outer(row_gains, col_gains) ** 2).sum((1, 3))


def _round_trip(blur: Blur, ratio: float) -> Array:
    """The gain of cubic interpolation followed by blur and sampling, along one axis."""
    folded, gains = _aliases(_TABLE, blur, ratio)
    places = np.arange(-2, 2, 1 / 16)
    return (gains * (np.cos(folded[..., None] * places) @ cubic(places) / 16)).sum(1)


@lru_cache(maxsize=16)
def _transforms(size: int) -> tuple[Array, Array]:
    """The DCT of this size, and linear interpolation from the table to its frequencies."""
    places = np.arange(size) / size * (len(_TABLE) - 1)
    table = (1 - np.abs(places[:, None] - np.arange(len(_TABLE)))).clip(0)
    return dct_matrix(size).astype(np.float32), table.astype(np.float32)
