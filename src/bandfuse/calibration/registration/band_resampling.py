"""Resampling coarse bands by fractions of a pixel, with the fine image's help.

A coarse band is aliased, so interpolating it loses much. The fine image shows what is lost:

    moved = interpolate(band) + gainsᵀ·(u(target) − interpolate(u(source)))

Here u is the fine image, blurred and sampled as the coarse sensor would at those places, and the
gains are the local regression of the band's finest detail on that of u(source).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bandfuse.calibration.detail import NARROW, high_pass
from bandfuse.kernels.banded import Banded, Taps, convolve
from bandfuse.kernels.resampling import LOBES, resample
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.blur import Blur
from bandfuse.model.grid import Geometry, RowCol, Shape
from bandfuse.model.sampling import sampling_axis

_RIDGE = 1e-4

CELL = 8
"""The side of the squares of coarse pixels that share their gains. A moved pixel depends on its own
square and the eight around it, displaced and grown by one pixel."""


@dataclass(frozen=True, eq=False)
class Downsampler:
    """A (band, row, col) fine image as a coarse sensor of this blur and shape would see it.

    A field may displace its pixels by up to `reach` of them.
    """

    fine: Array
    geometry: Geometry
    blur: tuple[Blur, Blur]
    shape: Shape
    reach: int

    def __call__(self, offset: RowCol = (0, 0), field: Array | None = None) -> Array:
        """Displaced by an offset plus a (2, row, col) field, both in coarse pixels."""
        if field is not None:
            return at_field(self.oversampled, field + np.reshape(offset, (2, 1, 1)))
        down, across = self.geometry.ratio
        geometry = self.geometry.shifted((offset[0] * down, offset[1] * across))
        axes = map(
            _taps, geometry.ratio, geometry.origin, self.blur, self.fine.shape[1:], self.shape
        )
        return Banded(*axes)(self.fine)

    @cached_property
    def oversampled(self) -> Array:
        """At twice the density, where it no longer aliases, with a margin for the reach."""
        margin, (down, across) = 2 * self.reach + LOBES, self.geometry.ratio
        rows, cols = (2 * (size + margin) for size in self.shape)
        geometry = Geometry((down / 2, across / 2), self.geometry.origin)
        return replace(self, geometry=geometry, shape=(rows, cols))((-margin, -margin))


def at_field(oversampled: Array, field: Array) -> Array:
    """An `oversampled` image at the coarse pixels, each displaced by a (2, row, col) field."""
    margin = oversampled.shape[1] // 2 - field.shape[1]
    if not field.any():
        return oversampled[:, margin:-margin:2, margin:-margin:2]
    rows, cols = (2 * np.arange(size) + margin for size in field.shape[1:])
    return resample(oversampled, rows[:, None] + 2 * field[0], cols + 2 * field[1])


def interpolated_back(image: Array, offset: RowCol, back: Array | None) -> Array:
    """Interpolate an image whose pixels lie off by an offset and a field, where they should lie.

    `back` is the field's `inverse`.
    """
    rows, cols = (np.arange(n) - d for n, d in zip(image.shape[1:], offset, strict=True))
    if back is None:
        return resample(image, rows, cols)
    return resample(image, rows[:, None] + back[0], cols + back[1])


def aliasing(bands: Array, valid: Mask, source: Array, lost: Array) -> Array:
    """The formula's second term, from what interpolation has `lost` of the fine image.

    The images consist of whole cells, and `valid` is that of the bands.
    """
    detail = high_pass(np.concatenate([source, bands]), NARROW)
    cells, count = _cells(detail * (valid.all() or convolve(~valid, NARROW) == 0)), len(source)
    moments = (cells[:, :, :count] @ cells.mT).T
    gram, moments = np.split(convolve(moments, NARROW).T, [count], -1)
    gains = np.linalg.solve(gram + np.eye(count) * (_RIDGE * gram + 1e-30), moments)
    squares = _squares(result := np.empty_like(bands))
    squares[:] = (gains.mT.astype(np.float32) @ _cells(lost)).reshape(squares.shape)
    return result


def inverse(field: Array) -> Array:
    """The field that undoes a smooth (2, row, col) one, to first order in its slopes."""
    down, across = np.gradient(field, axis=(1, 2))
    return down * field[0] + across * field[1] - field


def _squares(image: Array) -> Array:
    """A (cell row, cell col, band, row, col) view."""
    windows = sliding_window_view(image, (CELL, CELL), (1, 2), writeable=True)
    return np.moveaxis(windows[:, ::CELL, ::CELL], 0, 2)


def _cells(image: Array) -> Array:
    """As (cell row, cell col, band, pixel)."""
    return (squares := _squares(image)).reshape(*squares.shape[:-2], -1)


@lru_cache
def _taps(ratio: float, origin: float, blur: Blur, fine: int, coarse: int) -> Taps:
    return Taps.of(sampling_axis.__wrapped__(ratio, origin, blur, fine, coarse))
