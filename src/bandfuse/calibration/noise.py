"""Each band's noise, from the image alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bandfuse.model.arrays import Array, Mask
from bandfuse.model.transforms import dct_matrix

MANY_BANDS = 20
"""From this many bands on, a band's neighbours predict all of it but its noise."""

_BLOCK = 8
_MOST_BLOCKS = 4000
_FLAT_SHARE = 0.1
_LEAST_FLAT = 24  # blocks; they give a standard deviation to about 3%
_FLOOR = 1e-4  # of a band's spread, so that float32 can hold signal and noise together


def estimate_noise(images: Sequence[Array], masks: Sequence[Mask]) -> Array:
    """The standard deviation of each band's white noise.

    Parameters
    ----------
    images : arrays (band, row, col)
        Patches of one image.
    masks : bool arrays (row, col)
        Their valid pixels.
    """
    pixels = distinct_pixels(images, masks)
    spread = pixels.std(1)
    spread = np.where(spread > 0, spread, spread.max() or 1)
    if len(pixels) >= MANY_BANDS:
        values = (pixels - pixels.mean(1, keepdims=True)) / spread[:, None]
    else:
        values = _finest_detail_of_flat_blocks(images, masks, spread)
    return spread * np.maximum(np.sqrt(_unshared_variance(values)), _FLOOR)


def distinct_pixels(images: Sequence[Array], masks: Sequence[Mask], most: int = 8000) -> Array:
    """Up to about `most` valid spectra, as float64 (band, pixel), with no spectrum twice.

    Copies, as nearest-neighbour resampling makes them, would pass for independent evidence.
    """
    step = max(1, sum(map(np.count_nonzero, masks)) // most) | 1
    chosen = [
        image.reshape(len(image), -1)[:, np.flatnonzero(mask)[::step]]
        for image, mask in zip(images, masks, strict=True)
    ]
    pixels = np.concatenate(chosen, 1, dtype=float)
    if len(pixels) < MANY_BANDS:
        return pixels  # with few bands, equal spectra are chance
    keys = (pixels * np.sqrt(np.arange(2, len(pixels) + 2))[:, None]).sum(0)
    return pixels[:, np.sort(np.unique(keys, return_index=True)[1])]


def noise_edge(bands: int, count: int) -> float:
    """The largest eigenvalue that unit noise gives a sample covariance (Marchenko and Pastur)."""
    return (1 + math.sqrt(bands / count)) ** 2


def _finest_detail_of_flat_blocks(
    images: Sequence[Array], masks: Sequence[Mask], spread: Array
) -> Array:
    """The highest DCT frequencies of the flattest blocks, as (band, value) in units of `spread`.

    After Ponomarenko et al. (2007). Flatness is judged on the other frequencies, whose noise is
    independent, so that choosing the blocks does not bias the result.
    """
    size = _BLOCK
    while not (blocks := _blocks(images, masks, size)).size and size > 2:
        size //= 2
    dct = dct_matrix(size)
    spectra = (blocks / spread[:, None, None]) @ np.kron(dct, dct).T
    order = np.add.outer(np.arange(size), np.arange(size)).ravel()
    finest = order >= 1.25 * size - 0.5
    roughness = np.square(spectra[:, :, (order > 0) & ~finest]).sum((0, 2))
    flattest = np.argsort(roughness)[: max(_LEAST_FLAT, int(_FLAT_SHARE * len(roughness)))]
    return spectra[:, flattest][:, :, finest].reshape(len(spread), -1)


def _blocks(images: Sequence[Array], masks: Sequence[Mask], size: int) -> Array:
    """Valid blocks as (band, block, pixel). Constant ones are saturated or filled, not quiet."""
    area = sum(mask.size for mask in masks)
    step = max(size // 2, math.ceil(math.sqrt(area / _MOST_BLOCKS)))
    found = [np.empty((len(images[0]), 0, size * size), np.float32)]
    view = np.lib.stride_tricks.sliding_window_view
    for image, mask in zip(images, masks, strict=True):
        if min(mask.shape) >= size:
            whole = view(mask, (size, size))[::step, ::step].all((2, 3))
            blocks = view(image, (size, size), (1, 2))[:, ::step, ::step][:, whole]
            found.append(blocks.reshape(len(image), -1, size * size))
    blocks = np.concatenate(found, 1)
    varying = (blocks != blocks[:, :, :1]).any(2)
    return blocks[:, varying[varying.any(1)].all(0) & varying.any(0)]


def _unshared_variance(values: Array) -> Array:
    """The variance in each row of zero-mean `values` that the other rows do not share."""
    bands, count = values.shape
    if count < 3:
        return np.zeros(bands)
    if bands > max(count / 2, 1):
        # Too few pixels to regress on all bands. Alternate ones still span the spectrum.
        variance = np.empty(bands)
        variance[::2], variance[1::2] = map(_unshared_variance, (values[::2], values[1::2]))
        return variance
    covariance = values @ values.T / count + _FLOOR**2 / 100 * np.eye(bands)
    residual = count / (count - bands + 1) / np.diag(np.linalg.inv(covariance))
    # A residual also holds the noise of the bands that predict it: take that share off.
    power, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(residual, residual)))
    signal = power > 1.1 * noise_edge(bands, count)
    leverage = np.square(axes[:, signal]) @ (1 - 1 / power[signal])
    return residual * np.maximum(1 - leverage, 0.25)
