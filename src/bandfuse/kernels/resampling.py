"""Reading an image between its pixels with a windowed sinc, which keeps its sharpness."""

from __future__ import annotations

from functools import cache

import numpy as np

from bandfuse.kernels.banded import Banded, Taps
from bandfuse.kernels.compiled import kernel
from bandfuse.kernels.lanes import LANES, load, peek, splat, total
from bandfuse.model.arrays import Array
from bandfuse.model.sampling import mirrored

LOBES = 4
"""The pixels on each side that a value depends on, unless more are asked for."""

_PHASES = 1024  # places between two pixels for which the weights are tabulated
_KAISER = 4.0  # the window's shape: the gain is within 1% of one wherever the band is passed


def resample(image: Array, rows: Array, cols: Array, lobes: int = LOBES) -> Array:
    """A (band, row, col) image at other places. It is mirrored at its border.

    `rows` and `cols` are either one place for each row and each column of the result, or two
    arrays of the result's shape.
    """
    table = _weights(lobes)
    if rows.ndim == 1:
        return Banded(_taps(rows, image.shape[1], table), _taps(cols, image.shape[2], table))(image)
    beyond = max(-rows.min(), -cols.min(), rows.max() - image.shape[1], cols.max() - image.shape[2])
    margin = max(int(np.ceil(beyond)) + lobes + 1, 0)
    padding = (0, 0), (margin, margin), (margin, margin + LANES)
    padded = np.pad(image.astype(np.float32, copy=False), padding, "symmetric")
    result = np.empty((len(image), *rows.shape), np.float32)
    rows, cols = (np.ascontiguousarray(places, float) for places in (rows, cols))
    _gather(padded, rows, cols, margin + 1 - lobes, table, result)
    return result


@cache
def _weights(lobes: int) -> Array:
    """(phase, tap). A place lies at or after tap `lobes` − 1."""
    distance = np.arange(1 - lobes, lobes + 1) - np.arange(_PHASES)[:, None] / _PHASES
    weights = np.sinc(distance) * np.i0(_KAISER * np.sqrt(1 - np.square(distance / lobes)))
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def _taps(places: Array, size: int, table: Array) -> Taps:
    whole, phase = np.divmod(np.rint(places * _PHASES).astype(np.int64), _PHASES)
    lobes = table.shape[1] // 2
    return Taps(mirrored(whole[:, None] + np.arange(1 - lobes, lobes + 1), size), table[phase])


@kernel
def _gather(image: Array, rows: Array, cols: Array, first: int, table: Array, out: Array) -> None:
    """The lanes hold a pixel's taps along the row. Those of place 0 begin at index `first`."""
    taps = table.shape[1]
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            row = int((rows[i, j] + first) * _PHASES + 0.5)
            col = int((cols[i, j] + first) * _PHASES + 0.5)
            top, left, down = row // _PHASES, col // _PHASES, row % _PHASES
            for band in range(len(image)):
                value = splat(0)
                for n in range(0, taps, LANES):
                    columns = splat(0)
                    for k in range(taps):
                        columns += table[down, k] * peek(image, (band, top + k, left + n))
                    value += columns * load(table, (col % _PHASES, n))
                out[band, i, j] = total(value)
