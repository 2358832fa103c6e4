"""Measures of an image's finest detail, each in one pass over 3×3 neighbourhoods."""

from __future__ import annotations

import numpy as np

from bandfuse.kernels.compiled import inlined, kernel
from bandfuse.kernels.lanes import LANES, Lanes, load, peek, poke, splat, store
from bandfuse.model.arrays import Array


@kernel
def slopes_and_detail(image: Array, slope: float, detail: float, out: Array) -> None:
    """Set (3, channel, row, col) `out` to the two central differences and to x − g∗x, scaled.

    g is the 3 × 3 binomial blur. A difference that would leave the image is zero.
    """
    count, height, width = image.shape
    line = np.zeros((1, width + 2 * LANES), np.float32)
    for k in range(count):
        plane = image[k]
        for i in range(height):
            above, below = max(i - 1, 0), min(i + 1, height - 1)
            down = slope if 0 < i < height - 1 else 0
            _blur_down(plane, above, i, below, line)
            for j in range(0, width, LANES):
                rise = load(plane, (below, j)) - load(plane, (above, j))
                run = load(plane, (i, j + 1)) - load(plane, (i, j - 1))
                store(out, (0, k, i, j), down * rise)
                store(out, (1, k, i, j), slope * run)
                store(out, (2, k, i, j), detail * (load(plane, (i, j)) - _blur_across(line, j)))
            out[1, k, i, 0] = out[1, k, i, width - 1] = 0


@kernel
def local_power(image: Array, out: Array) -> None:
    """Set `out` to g∗Σ(x − g∗x)² over the channels x, with g the 3 × 3 binomial blur."""
    _, height, width = image.shape
    line = np.zeros((1, width + 2 * LANES), np.float32)
    squares = np.empty((3, width), np.float32)  # of the last three rows
    for i in range(height + 1):
        above, below = max(i - 1, 0), min(i + 1, height - 1)
        for k in range(len(image) if i < height else 0):
            _blur_down(image[k], above, i, below, line)
            for j in range(0, width, LANES):
                detail = load(image, (k, i, j)) - _blur_across(line, j)
                before = load(squares, (i % 3, j)) if k else splat(0)
                store(squares, (i % 3, j), before + detail * detail)
        if i:
            _blur_down(squares, max(i - 2, 0) % 3, above % 3, min(i, height - 1) % 3, line)
            for j in range(0, width, LANES):
                store(out, (above, j), _blur_across(line, j))


@inlined
def _blur_down(plane: Array, above: int, i: int, below: int, line: Array) -> None:
    """Four times the blur over three rows, into a line whose ends are repeated."""
    width = plane.shape[1]
    for j in range(0, width, LANES):
        ends = load(plane, (above, j)) + load(plane, (below, j))
        poke(line, (0, j + 1), ends + 2 * load(plane, (i, j)))
    line[0, 0], line[0, width + 1] = line[0, 1], line[0, width]


@inlined
def _blur_across(line: Array, j: int) -> Lanes:
    return (peek(line, (0, j)) + peek(line, (0, j + 2)) + 2 * peek(line, (0, j + 1))) * 0.0625
