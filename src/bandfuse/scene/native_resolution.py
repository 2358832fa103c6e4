"""Detecting bands that were already upsampled, and recovering their native resolution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import cast

import numpy as np

from bandfuse.io import views
from bandfuse.io.raster import Block, Header, Raster
from bandfuse.model.arrays import Array
from bandfuse.model.bands import is_cube
from bandfuse.model.gaps import fill_gaps
from bandfuse.model.grid import Window, tiling
from bandfuse.scene.survey import Survey, band_numbers
from bandfuse.scene.upsampling import NEAREST, Lines, Upsampling, find_upsampling, replica_factors

Resampling = tuple[Upsampling, Upsampling]
"""Along rows and along columns."""

_SCREEN_SIDE, _MEASURE_SIDE = 48, 256  # pixels per side: to screen a band, and to measure it
_MIN_NATIVE_SIDE = 8  # original pixels a side
_BORDER = 16  # pixels left out at the image's border, which programs treat in their own ways
_MAX_SCREENED = 32  # bands of a cube
_MAX_FAILURES = 2  # failed searches per image, after which candidates are taken to be just smooth
_MAX_READ = 1 << 22  # values at once


def at_native_resolution(found: Survey) -> list[Survey]:
    """The image, or if any bands were upsampled, groups of adjacent bands on their native grids."""
    by_band = _resamplings(found.raster, found.used)
    if not any(by_band.values()):
        return [found]
    header, used = found.raster.header, found.used
    # A band that is set aside stays with its neighbour.
    nearest = [used[np.abs(np.subtract(used, b)).argmin()] for b in range(len(header.bands))]
    notes = list(header.notes)
    for resampling in filter(None, dict.fromkeys(by_band.values())):
        notes.append(_note(header, [b for b in used if by_band[b] == resampling], resampling))
    parts: list[Survey] = []
    for shared, run in groupby(range(len(nearest)), lambda band: by_band[nearest[band]]):
        bands = list(run)
        raster = views.select(found.raster, bands)
        name = f"{header.name} band{'s' * (len(bands) > 1)} {band_numbers(bands)}"
        own = replace(raster.header, notes=() if parts else tuple(notes))
        raster = views.relabel(
            raster, own if len(bands) == len(nearest) else replace(own, name=name)
        )
        if shared:
            raster = _native_raster(raster, shared, len(nearest))
        dead = {index: found.dead[b] for index, b in enumerate(bands) if b in found.dead}
        parts.append(Survey(raster, dead, uncut=found.uncut or header.grid))
    return parts


def _note(header: Header, bands: Sequence[int], resampling: Resampling) -> str:
    factors = " × ".join(dict.fromkeys(f"{axis.factor:.4g}" for axis in resampling))
    how = "repeating pixels" if resampling[0].kernel == NEAREST else "interpolation"
    which = f"band {bands[0] + 1} was" if len(bands) == 1 else f"bands {band_numbers(bands)} were"
    return f"{header.name}: {which} upsampled {factors} times by {how}; read at the true resolution"


def _resamplings(raster: Raster, bands: list[int]) -> dict[int, Resampling | None]:
    found: dict[int, Resampling | None] = dict.fromkeys(bands)
    shape = raster.header.grid.shape
    if (
        not bands
        or min(shape) < 3 * _MIN_NATIVE_SIDE
        or not (place := _candidate_window(raster, bands))
    ):
        return found
    known: list[Resampling] = []
    is_alike = is_cube(raster.header.bands)
    failures, step = 0, max(_MAX_READ // _MEASURE_SIDE**2 // 4, 1)
    for first in range(0, len(bands), step):
        if failures >= _MAX_FAILURES and not known:
            break
        some = bands[first : first + step]
        patches = _patches(raster, some, place)
        for band, own in zip(some, patches, strict=True):
            if not own or not _is_rank_deficient(own[0][1], raster.header):
                continue
            noise = _quantisation_variance(own[0][1], raster.header)
            lines = [Lines(v.T, w.row) for w, v in own], [Lines(v, w.col) for w, v in own]
            found[band] = next((one for one in known if _fits(one, lines, noise, is_alike)), None)
            if found[band] is None and failures < _MAX_FAILURES:
                found[band] = new = _search(lines, shape, noise)
                known += [new] if new else []
                failures += new is None
    return found


def _search(
    lines: Sequence[Sequence[Lines]], shape: Sequence[int], noise: float
) -> Resampling | None:
    axes = []
    for patches, size in zip(lines, shape, strict=True):
        found = find_upsampling(patches, size, noise)
        if found is None or size < _MIN_NATIVE_SIDE * found.factor:
            return None
        axes.append(found)
    return axes[0], axes[1]


def _fits(known: Resampling, lines: Sequence[Sequence[Lines]], noise: float, alike: bool) -> bool:
    """Whether a band was upsampled like another. In a cube, the bands are likely to be `alike`."""
    return all(
        all(axis.explains(patch, noise) for patch in patches)
        and (alike or _has_factor(patches[0], axis))
        for axis, patches in zip(known, lines, strict=True)
    )


def _has_factor(patch: Lines, axis: Upsampling) -> bool:
    """Rules out a multiple of the factor: a 60 m band also fits the 20 m grid."""
    if axis.kernel == NEAREST:
        changes = np.diff(patch.values).any(0).sum()
        return bool(changes > 0.75 * (patch.values.shape[1] / axis.factor - 1))
    largest = max(replica_factors(patch.values), default=0)
    return math.isclose(axis.factor, largest, rel_tol=0.1)


def _candidate_window(raster: Raster, bands: list[int]) -> Window | None:
    """The first textured window, if a band seems to be upsampled there."""
    screened = bands[:: len(bands) // _MAX_SCREENED + 1]
    for window in _windows(raster.header, _SCREEN_SIDE):
        block = raster.read(window)
        whole = [b for b in screened if block.valid is None or block.valid[b].all()]
        if shown := [block.pixels[b].astype(float) for b in whole if _is_textured(block.pixels[b])]:
            return (
                window if any(_is_rank_deficient(band, raster.header) for band in shown) else None
            )
    return None


def _windows(header: Header, side: int) -> list[Window]:
    """At the centre, and then towards the corners."""
    inner = Window.whole(header.grid.shape).grown(-min(_BORDER, min(header.grid.shape) // 8))
    height, width = min(side, inner.height), min(side, inner.width)
    down, across = inner.height - height, inner.width - width
    windows = (
        Window(inner.row + down * i // 8, inner.col + across * j // 8, height, width)
        for i, j in ((4, 4), (1, 1), (7, 7), (1, 7), (7, 1))
    )
    return list(dict.fromkeys(windows))


def _is_textured(patch: Array) -> bool:
    """Whether every row and column varies, unlike saturated cloud or a nodata collar."""
    return bool(np.ptp(patch, axis=0).all() and np.ptp(patch, axis=1).all())


def _is_rank_deficient(patch: Array, header: Header) -> bool:
    """Whether the smallest singular values are only quantisation noise, unlike a sensor's."""
    row, col = (max(size - _SCREEN_SIDE, 0) // 2 for size in patch.shape)
    side = min(_SCREEN_SIDE, *patch.shape)
    square = patch[row : row + side, col : col + side]
    values = np.linalg.svd(square - square.mean(), compute_uv=False)
    # Those of white noise fall in nearly a straight line to zero.
    tail = (
        np.sqrt(_quantisation_variance(square, header) * side)
        * np.pi
        / 2
        * np.arange(1, side // 8 + 1)
        / side
    )
    return bool(np.linalg.norm(values[-len(tail) :]) < 2 * np.linalg.norm(tail))


def _quantisation_variance(patch: Array, header: Header) -> float:
    """The variance of the quantisation error. Some programs round after each axis."""
    if header.dtype.kind != "f" or np.array_equal(patch, patch.round()):
        return 2 / 12
    return float(2e-6 * np.abs(patch).max()) ** 2


def _patches(raster: Raster, bands: list[int], place: Window) -> list[list[tuple[Window, Array]]]:
    """For each band its patches without gaps, first the one around `place`."""
    header, found = raster.header, [list[tuple[Window, Array]]() for _ in bands]
    windows = sorted(
        _windows(header, _MEASURE_SIDE), key=lambda w: -math.prod(w.overlap(place).shape)
    )
    step = max(_MAX_READ // len(header.bands) // _MEASURE_SIDE, 1)
    for window in (*windows[:3], place):
        slabs = []
        for row in range(window.row, window.row + window.height, step):
            block = raster.read(window.overlap(Window(row, window.col, step, window.width)))
            valid = True if block.valid is None else block.valid[bands]
            slabs.append(np.where(valid, block.pixels[bands], np.nan))
        for own, values in zip(found, np.concatenate(slabs, 1), strict=True):
            if not np.isnan(values).any() and _is_textured(values):
                own.append((window, values.astype(float)))
    return found


def _native_raster(raster: Raster, resampling: Resampling, depth: int) -> Raster:
    header = raster.header
    (down, rows), (across, cols) = map(Upsampling.within, resampling, header.grid.shape)
    if not header.grid.placed:  # such images are taken to share their corner
        (down, rows), (across, cols) = map(_flush, (down, across), header.grid.shape)
    top, left = cast(tuple[int, int], (down.edge, across.edge))  # a grid moves by any amount
    grid = header.grid.cropped(Window(top, left, rows, cols))
    grid = grid.scaled(down.factor, across.factor, (rows, cols))
    block = header.block and (
        math.ceil(header.block[0] / down.factor),
        math.ceil(header.block[1] / across.factor),
    )
    side = max(math.isqrt(int(_MAX_READ / depth / down.factor / across.factor)), _MIN_NATIVE_SIDE)
    return _NativeRaster(raster, replace(header, grid=grid, block=block), down, across, side)


def _flush(axis: Upsampling, size: int) -> tuple[Upsampling, int]:
    """Drop a first pixel that lies mostly outside, and take the count from the image's size."""
    edge = axis.edge + axis.factor * (axis.edge < -axis.factor / 2)
    return replace(axis, edge=edge), math.ceil(size / axis.factor - 1e-6)


@dataclass(frozen=True, eq=False)
class _NativeRaster:
    """The pixels from which `source` was upsampled, recovered in blocks of `side` × `side`."""

    source: Raster
    header: Header
    down: Upsampling
    across: Upsampling
    side: int

    def read(self, window: Window) -> Block:
        shape = (len(self.header.bands), *window.shape)
        pixels, valid = np.empty(shape, np.float32), np.ones(shape, bool)
        for piece in tiling(window.shape, self.side):
            part = Window(window.row + piece.row, window.col + piece.col, *piece.shape)
            pixels[:, *piece.slices], valid[:, *piece.slices] = self._recovered(part)
        return Block(pixels, None if valid.all() else valid)

    def _recovered(self, window: Window) -> tuple[Array, Array | bool]:
        axes, shape = (self.down, self.across), self.source.header.grid.shape
        (rows, down), (cols, across) = map(Upsampling.inverse, axes, window.slices, shape)
        block = self.source.read(Window(rows.start, cols.start, down.shape[1], across.shape[1]))
        row, col = map(Upsampling.centres, axes, window.slices, shape)
        centres = np.s_[:, row[:, None] - rows.start, col - cols.start]
        valid = True if block.valid is None else block.valid[centres]
        if self.down.kernel == self.across.kernel == NEAREST:
            return block.pixels[centres], valid
        image = block.pixels
        if block.valid is not None:
            bands = zip(image[:, None], block.valid, strict=True)
            image = np.concatenate([fill_gaps(band, known) for band, known in bands])
        return down @ image @ across.T, valid
