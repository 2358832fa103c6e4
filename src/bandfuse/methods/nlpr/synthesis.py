"""From the method's channels to a window of the result's bands."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandfuse.kernels.banded import convolve
from bandfuse.kernels.compiled import kernel
from bandfuse.kernels.lanes import LANES, greater, load, poke, store
from bandfuse.kernels.operators import Operators
from bandfuse.kernels.rows import mix, multiply, planes, whole_strides
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.grid import Geometry, Window
from bandfuse.model.sampling import nearest


@dataclass(frozen=True, eq=False)
class Parts:
    """What adds up to a tile's result. All are float32 (channel or band, row, col).

    Attributes
    ----------
    predicted : array
        Every channel, on the fine grid.
    solved : array
        The first channels, on the fine grid.
    linear : array
        The other channels, on the coarse grid.
    remainder : array
        Every band or none, on the coarse grid.
    """

    predicted: Array
    solved: Array
    linear: Array
    remainder: Array


def synthesise(
    parts: Parts, basis: Array, floored: Mask, operators: Operators, window: Window
) -> Array:
    """The (band, row, col) window, for a (channel + 1, band) basis whose last row is the mean.

    In the `floored` bands, what overshoots below zero is raised to it.
    """
    upsample = operators.upsample.onto(window)
    bands = planes(basis.shape[1], *window.shape)
    _synthesise(
        np.ascontiguousarray(basis.T, np.float32),
        (parts.predicted, parts.solved, upsample.widened(parts.linear)),
        upsample.widened(parts.remainder),
        upsample.tables[:2],
        (window.row, window.col),
        np.flatnonzero(floored),
        bands,
    )
    return bands


def floor_away_from_negatives(band: Array, negative: Mask, geometry: Geometry) -> None:
    """Raise a (row, col) band to zero in place, except near the `negative` coarse pixels."""
    near = convolve(negative[None], (1, 1, 1))[0] > 0
    np.maximum(band, 0, out=band, where=~nearest(geometry, near, (len(band), band.shape[1])))


@kernel
def _synthesise(
    basis: Array,
    channels: tuple[Array, Array, Array],
    remainder: Array,
    down: tuple[Array, Array],
    corner: tuple[int, int],
    floored: Array,
    out: Array,
) -> None:
    """A row at a time, so that each band is written once. `down` upsamples the coarse rows."""
    (predicted, solved, linear), (places, weights), (top, left) = channels, down, corner
    _, height, width = out.shape
    lines = np.ones((len(predicted) + 1, whole_strides(width)), np.float32)
    for i in range(height):
        for k in range(len(predicted)):
            for j in range(0, width, LANES):
                value = load(predicted, (k, top + i, left + j))
                if k < len(solved):
                    value += load(solved, (k, top + i, left + j))
                poke(lines, (k, j), value)
        for k in range(len(linear)):
            mix(linear[k], places, weights, i, lines, len(solved) + k, True)
        multiply(basis, lines, out, i)
        for band in range(len(remainder)):
            mix(remainder[band], places, weights, i, out[band], i, True)
        for band in floored:
            for j in range(0, width, LANES):
                # Without the sum LLVM stores under a mask, which is slow on AMD's processors.
                store(out, (band, i, j), greater(load(out, (band, i, j)), 0) + 0)
