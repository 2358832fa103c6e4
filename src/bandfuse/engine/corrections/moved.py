"""Rasters whose pixels are moved as they are read. Away from gaps, windows agree."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bandfuse.calibration.detail import FILTER_REACH, NARROW
from bandfuse.calibration.registration.band_blurs import equalise_mtf
from bandfuse.calibration.registration.band_resampling import (
    CELL,
    Downsampler,
    aliasing,
    interpolated_back,
    inverse,
)
from bandfuse.io.raster import Block, Header, Raster
from bandfuse.kernels.banded import convolve
from bandfuse.kernels.resampling import LOBES, resample
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.blur import Blur
from bandfuse.model.gaps import fill_gaps
from bandfuse.model.grid import Geometry, RowCol, Window
from bandfuse.model.sampling import mirrored
from bandfuse.model.shift_field import ShiftField

_FINE_LOBES = 8  # the gain stays within 1% up to 0.42 cycles per pixel


@dataclass(frozen=True, eq=False)
class Translated:
    """Bands moved down and right by whole pixels, a (band, 2) array. What they leave is invalid."""

    source: Raster
    offsets: Array

    @property
    def header(self) -> Header:
        return self.source.header

    def read(self, window: Window) -> Block:
        least, most = self.offsets.min(0), self.offsets.max(0)
        corner, shape = (window.row, window.col) - most, window.shape + (most - least)
        block = _read_beyond(self.source, Window(*corner.tolist(), *shape.tolist()), (0, 0))
        parts = [Window(row, col, *window.shape).slices for row, col in most - self.offsets]

        def cut(image: Array) -> Array:
            return np.stack([band[part] for band, part in zip(image, parts, strict=True)])

        return _picked(block, cut(block.pixels), cut)


@dataclass(frozen=True, eq=False)
class EqualisedMtf:
    """Bands with these MTFs at Nyquist, filtered so that they have one blur."""

    source: Raster
    gains: Array

    @property
    def header(self) -> Header:
        return self.source.header

    def read(self, window: Window) -> Block:
        wider = window.grown(FILTER_REACH).clipped(self.header.grid.shape)
        block, inner = self.source.read(wider), window.within(wider).slices
        pixels = equalise_mtf(_filled(block.pixels, block.valid), self.gains)[:, *inner]
        return _picked(block, pixels, lambda image: image[:, *inner])


@dataclass(frozen=True, eq=False)
class MovedFine:
    """The fine image on the coarse one's geometry: pixel x shows x + shift + field(x + shift).

    Up to `slack` pixels beyond its border are filled by mirroring, and the rest are invalid.
    """

    source: Raster
    shift: RowCol
    field: ShiftField | None
    slack: tuple[int, int]

    @property
    def header(self) -> Header:
        return self.source.header

    def read(self, window: Window) -> Block:
        rows = window.row + self.shift[0] + np.arange(window.height)
        cols = window.col + self.shift[1] + np.arange(window.width)
        if self.field:
            down, right = self.field.at(rows, cols)
            rows, cols = rows[:, None] + down, cols + right
        top, left = math.floor(rows.min()), math.floor(cols.min())
        needed = Window(top, left, math.ceil(rows.max()) - top, math.ceil(cols.max()) - left)
        needed = needed.grown(_FINE_LOBES + 1)
        block = _read_beyond(self.source, needed, self.slack)
        rows, cols = rows - needed.row, cols - needed.col
        pixels = resample(_filled(block.pixels, block.valid), rows, cols, _FINE_LOBES)
        return _picked(block, pixels, lambda image: _nearest(image, rows, cols))


class Displaced(NamedTuple):
    """Bands that lie a fraction of a coarse pixel below and right of their place, and a field."""

    bands: list[int]
    offset: RowCol
    field: ShiftField | None


@dataclass(frozen=True, eq=False)
class MovedCoarse:
    """Coarse bands that all have one shift.

    Attributes
    ----------
    source, fine : Raster
    geometry : Geometry
        Of the result, with its shift in it.
    blur : (Blur, Blur)
    groups : sequence of Displaced
        The bands that lie off that geometry.
    model_error : float
        A shift d leaves aliasing of about d² times the structure tensor. Where that is less than
        the model error, plain interpolation will do.
    """

    source: Raster
    fine: Raster
    geometry: Geometry
    blur: tuple[Blur, Blur]
    groups: Sequence[Displaced]
    model_error: float = 0.0

    @property
    def header(self) -> Header:
        return self.source.header

    def read(self, window: Window) -> Block:
        largest = max(g.field.largest if g.field else 0 for g in self.groups)
        reach = math.ceil(largest / min(self.geometry.ratio)) + 1
        guided = largest or max(math.hypot(*g.offset) for g in self.groups) ** 2 > self.model_error
        wider = _whole_cells(window.grown(CELL + reach)) if guided else window.grown(LOBES)
        block, inner = _read_beyond(self.source, wider, (1, 1)), window.within(wider).slices
        pixels, downsample = _filled(block.pixels, block.valid), None
        if guided:
            downsample = self._downsampler(wider, reach)
            target = downsample()
        fields = {g.field: self._field(g.field, wider) for g in self.groups if g.field}
        backs = {own: inverse(field) for own, field in fields.items()}
        result = pixels[:, *inner].copy()
        for bands, offset, own in self.groups:
            field, back = (fields[own], backs[own]) if own else (None, None)
            result[bands] = interpolated_back(pixels[bands], offset, back)[:, *inner]
            if downsample:
                source = downsample(offset, field)
                for some, valid in _by_validity(block, bands):
                    lost = target - interpolated_back(fill_gaps(source, valid), offset, back)
                    result[some] += aliasing(pixels[some], valid, source, lost)[:, *inner]

        def follow(image: Array) -> Array:
            picked = image[:, *inner].copy()
            for bands, _, own in self.groups:
                if own:
                    rows, cols = (np.indices(wider.shape) + backs[own])[:, *inner]
                    picked[bands] = _nearest(image[bands], rows, cols)
            return picked

        if result.min() < 0:  # overshoot must not make light negative
            np.maximum(result, 0, out=result, where=follow(convolve(pixels < 0, NARROW)) == 0)
        return _picked(block, result, follow)

    def _field(self, field: ShiftField, coarse: Window) -> Array:
        """At these coarse pixels, in coarse pixels."""
        ratio = np.reshape(self.geometry.ratio, (2, 1, 1))
        return (field.at(*centres(self.geometry, coarse)) / ratio).astype(np.float32)

    def _downsampler(self, coarse: Window, reach: int) -> Downsampler:
        """With all of the fine image that these pixels can see when displaced by `reach`."""
        ratio = self.geometry.ratio
        margin = max(blur.reach for blur in self.blur) + (reach + LOBES / 2) * max(ratio)
        top, left = (places[0] for places in centres(self.geometry, coarse))
        height, width = (math.ceil(n * along) for n, along in zip(coarse.shape, ratio, strict=True))
        window = Window(math.floor(top), math.floor(left), height, width).grown(math.ceil(margin))
        window = _touching(window, self.fine.header.grid.shape)
        block = self.fine.read(window)
        fine = _filled(block.pixels, block.valid)
        geometry = self.geometry.cropped(coarse, window)
        return Downsampler(fine, geometry, self.blur, coarse.shape, reach)


def centres(geometry: Geometry, coarse: Window) -> list[Array]:
    """The rows and the columns of the fine grid on which these coarse pixels lie."""
    axes = zip(geometry.origin, geometry.ratio, coarse.slices, strict=True)
    return [first + step * np.arange(part.start, part.stop) for first, step, part in axes]


def _read_beyond(raster: Raster, window: Window, slack: tuple[int, int]) -> Block:
    """Any window. Beyond the border the pixels are mirrored, and from `slack` on invalid."""
    shape = raster.header.grid.shape
    if window.clipped(shape) == window:
        return raster.read(window)
    rows, cols = (np.arange(part.start, part.stop) for part in window.slices)
    near = [(-s <= at) & (at < n + s) for at, n, s in zip((rows, cols), shape, slack, strict=True)]
    rows, cols = mirrored(rows, shape[0]), mirrored(cols, shape[1])
    top, left = int(rows.min()), int(cols.min())
    block = raster.read(Window(top, left, int(rows.max()) - top + 1, int(cols.max()) - left + 1))

    def mirror(image: Array) -> Array:
        return image[:, rows - top].take(cols - left, 2)

    block = _picked(block, mirror(block.pixels), mirror)
    valid = np.broadcast_to(np.outer(*near), block.pixels.shape)
    valid = valid if block.valid is None else valid & block.valid
    return replace(block, valid=None if valid.all() else valid)


def _whole_cells(window: Window) -> Window:
    (top, bottom), (left, right) = ((s.start // CELL, -(-s.stop // CELL)) for s in window.slices)
    return Window(top * CELL, left * CELL, (bottom - top) * CELL, (right - left) * CELL)


def _by_validity(block: Block, bands: list[int]) -> list[tuple[list[int], Mask]]:
    """The bands with their one mask, or each with its own."""
    if block.valid is None:
        return [(bands, np.ones(block.pixels.shape[1:], bool))]
    if (block.valid[bands] == block.valid[bands[0]]).all():
        return [(bands, block.valid[bands[0]])]
    return [([band], block.valid[band]) for band in bands]


def _touching(window: Window, shape: tuple[int, int]) -> Window:
    """The part inside an image, or failing that the nearest pixels."""
    part = window.clipped(shape)
    row, col = min(part.row, shape[0] - 1), min(part.col, shape[1] - 1)
    return Window(row, col, max(part.height, 1), max(part.width, 1))


def _filled(image: Array, valid: Mask | None) -> Array:
    """Each band extended into its own gaps."""
    if valid is None:
        return image
    if (valid == valid[0]).all():
        return fill_gaps(image, valid[0])
    return np.concatenate(list(map(fill_gaps, image[:, None], valid)))


def _nearest(image: Array, rows: Array, cols: Array) -> Array:
    rows, cols = (np.floor(places + 0.5).astype(int) for places in (rows, cols))
    return image[:, rows].take(cols, 2) if rows.ndim == 1 else image[:, rows, cols]


def _picked(block: Block, pixels: Array, pick: Callable[[Array], Array]) -> Block:
    """New pixels, with the validity and the marks that `pick` takes from a block's."""
    valid = None if block.valid is None else pick(block.valid)
    marks = block.marks and block.marks.moved(pick)
    return Block(pixels, None if valid is None or valid.all() else valid, marks)
