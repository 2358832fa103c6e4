"""Denoising by shrinking the DCT of overlapping 4×4 blocks.

The two stages are those of Yu and Sapiro (2011) and of BM3D (Dabov et al., 2007): a hard threshold,
then a Wiener filter that takes its signal spectrum from the first result. Blocks begin in every
column. Each stage takes every other row of them, which halves the time.
"""

from __future__ import annotations

import math

import numpy as np

from bandfuse.kernels.banded import reflected
from bandfuse.kernels.compiled import inlined, kernel
from bandfuse.kernels.lanes import LANES, Lanes, above, load, peek, poke, splat, store
from bandfuse.model.arrays import Array

REACH = 6
"""How many pixels away the input still affects the result."""

_THRESHOLD = 2.7**2  # noise variances
_COS, _SIN = math.sqrt(2) * math.cos(math.pi / 8), math.sqrt(2) * math.sin(math.pi / 8)
_GAIN = 16  # on a variance, of `_dct` along both axes, which is twice the orthonormal one

Four = tuple[Lanes, Lanes, Lanes, Lanes]


def shrink(image: Array) -> Array:
    """Denoise a float32 (row, col) image whose noise has unit variance."""
    image = np.ascontiguousarray(image, np.float32)
    pilot, result = np.empty_like(image), np.empty_like(image)
    _shrink(image, image, False, pilot)
    _shrink(image, pilot, True, result)
    return result


@kernel
def _shrink(image: Array, pilot: Array, wiener: bool, out: Array) -> None:
    """One stage, a row of blocks at a time. Block (top, j) ends at pixel (top, j)."""
    height, width = out.shape
    rows, cols = reflected(height, 3), reflected(width, 3)
    span = width + 6 + LANES
    lines, signal = np.zeros((4, span), np.float32), np.zeros((4, span), np.float32)
    trust = np.zeros((1, span), np.float32)
    shrunk = np.zeros((16, span), np.float32)
    pending = np.zeros((3, span), np.float32)  # two unfinished rows, and their weight
    for top in range(1 if wiener else 0, height + 3, 2):
        _analyse_columns(image, rows, cols, top, lines)
        if wiener:
            _analyse_columns(pilot, rows, cols, top, signal)
            for j in range(0, width + 3, LANES):
                _attenuate(lines, signal, True, j, shrunk, trust)
        else:
            for j in range(0, width + 3, LANES):
                _attenuate(lines, signal, False, j, shrunk, trust)
        for j in range(0, width, LANES):
            upper, lower = _synthesise(shrunk, trust, j, pending)
            if top >= 3:
                store(out, (top - 3, j), upper)
            if 2 <= top < height + 2:
                store(out, (top - 2, j), lower)


@inlined
def _dct(values: Four) -> Four:
    a, b, c, d = values
    outer, inner, wide, narrow = a + d, b + c, a - d, b - c
    return outer + inner, _COS * wide + _SIN * narrow, outer - inner, _SIN * wide - _COS * narrow


@inlined
def _inverse_dct(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Four:
    outer, inner, wide, narrow = a + c, a - c, _COS * b + _SIN * d, _SIN * b - _COS * d
    return outer + wide, inner + narrow, inner - narrow, outer - wide


@inlined
def _four(image: Array, i: int, j: int) -> Four:
    a, b = peek(image, (i, j)), peek(image, (i, j + 1))
    return a, b, peek(image, (i, j + 2)), peek(image, (i, j + 3))


@kernel
def _analyse_columns(image: Array, rows: Array, cols: Array, top: int, lines: Array) -> None:
    """The DCT down four rows, between mirrored margins."""
    width, (p, q, r, s) = image.shape[1], rows[top : top + 4]
    for j in range(0, width, LANES):
        a, b = load(image, (p, j)), load(image, (q, j))
        spectrum = _dct((a, b, load(image, (r, j)), load(image, (s, j))))
        for k in range(4):
            poke(lines, (k, j + 3), spectrum[k])
    for k in range(4):
        for j in 0, 1, 2, width + 3, width + 4, width + 5:
            lines[k, j] = lines[k, 3 + cols[j]]


@inlined
def _attenuate(
    lines: Array, signal: Array, wiener: bool, j: int, shrunk: Array, trust: Array
) -> None:
    """Shrink all but the mean, and weigh each block by the inverse of the noise that it keeps."""
    floor, kept = splat(_GAIN), splat(0)
    for k in range(4):
        a, b, c, d = _dct(_four(lines, k, j))
        p, q, r, s = _dct(_four(signal, k, j)) if wiener else (a, b, c, d)
        p, q, r, s = p * p, q * q, r * r, s * s
        if wiener:
            p, q, r, s = p / (p + floor), q / (q + floor), r / (r + floor), s / (s + floor)
        else:
            least = _THRESHOLD * floor
            p, q, r, s = above(p, least), above(q, least), above(r, least), above(s, least)
        p = p if k else splat(1)
        kept += p * p + q * q + r * r + s * s
        line = _inverse_dct(a * p, b * q, c * r, d * s)
        for col in range(4):
            poke(shrunk, (4 * k + col, j), line[col])
    poke(trust, (0, j), 1 / kept)


@inlined
def _gathered(shrunk: Array, k: int, j: int, trust: Four) -> Lanes:
    """Row frequency k of the four blocks that cover each column."""
    value = trust[0] * peek(shrunk, (4 * k + 3, j)) + trust[1] * peek(shrunk, (4 * k + 2, j + 1))
    value += trust[2] * peek(shrunk, (4 * k + 1, j + 2))
    return value + trust[3] * peek(shrunk, (4 * k, j + 3))


@inlined
def _synthesise(shrunk: Array, trust: Array, j: int, pending: Array) -> tuple[Lanes, Lanes]:
    """Add the blocks to the rows that they cover, and return the two that are thereby finished."""
    t = _four(trust, 0, j)
    a, b = _gathered(shrunk, 0, j, t), _gathered(shrunk, 1, j, t)
    rows = _inverse_dct(a, b, _gathered(shrunk, 2, j, t), _gathered(shrunk, 3, j, t))
    weight = _GAIN * (t[0] + t[1] + t[2] + t[3])
    scale = 1 / (peek(pending, (2, j)) + weight)
    upper, lower = peek(pending, (0, j)) + rows[0], peek(pending, (1, j)) + rows[1]
    poke(pending, (0, j), rows[2])
    poke(pending, (1, j), rows[3])
    poke(pending, (2, j), weight)
    return scale * upper, scale * lower
