"""The regulariser's weights, from the dissimilarity of patches of the guide and the estimate."""

from __future__ import annotations

import numpy as np

from bandfuse.kernels.compiled import inlined, kernel
from bandfuse.kernels.lanes import LANES, Lanes, inverse_root, load, peek, poke, splat, store
from bandfuse.methods.nlpr.heavy_ball import FULL, OFFSETS
from bandfuse.model.arrays import Array, Mask

_STEEPNESS = 4  # the variance at the mean dissimilarity, over that of flat ground, less one
_CENTRE = 8  # the weight of a patch's middle row and column, so that an edge stays one pixel wide
_IN_GAPS = 0.008  # the weight of pixels that the fine image does not show


def patch_weights(guide: Array, estimate: Array, mean: float, seen: Mask) -> Array:
    """The weights as `heavy_ball.solve` takes them, from 0 at an edge to 1 on flat ground::

        w = 1/(1 + 4·d/mean)

    d is the weighted mean, over a 3×3 patch, of the product of the differences of two (channel,
    row, col) images along τ, over |τ|²: an edge counts where both show it. This is one round of
    reweighted least squares for a heavy-tailed prior. Pixels that are not `seen` by the guide get
    a small weight, since anything may lie there.
    """
    weights = np.empty((len(OFFSETS), *seen.shape), np.uint16)
    scales = _STEEPNESS / ((2 + _CENTRE) ** 2 * np.square(OFFSETS).sum(1) * mean)
    _weigh(guide, estimate, scales.astype(np.float32), weights)
    if not seen.all():
        padded, (height, width) = np.pad(seen, 1, constant_values=True), seen.shape
        for plane, (down, across) in zip(weights, OFFSETS, strict=True):
            neighbour = padded[1 + down : 1 + down + height, 1 + across : 1 + across + width]
            plane[~(seen & neighbour)] = FULL * _IN_GAPS
    weights[1:, -1] = weights[0::2, :, -1] = weights[3, :, 0] = 0
    return weights


def summed_dissimilarity(guide: Array, estimate: Array, seen: Mask) -> tuple[float, int]:
    """The sum of d along rows and columns, and the number of its terms."""
    found, count = 0.0, 0
    for axis, both in (1, seen[1:] & seen[:-1]), (2, seen[:, 1:] & seen[:, :-1]):
        first, second = (np.square(np.diff(x, axis=axis)).sum(0) for x in (guide, estimate))
        found, count = found + float(np.sqrt(first * second)[both].sum()), count + int(both.sum())
    return found, count


@kernel
def _weigh(guide: Array, estimate: Array, scales: Array, out: Array) -> None:
    """All offsets in one pass over the images."""
    count, height, width = out.shape
    products = np.zeros((count, width + 2 * LANES), np.float32)
    ring = np.zeros((2, count, width + LANES), np.float32)  # the last two rows, summed along each
    for i in range(height + 1):
        _step_products(guide, estimate, i, products)
        for t in range(count):
            older, newer = ring[i % 2], ring[1 - i % 2]
            for j in range(0, width, LANES):
                along = peek(products, (t, j)) + peek(products, (t, j + 2))
                along += _CENTRE * peek(products, (t, j + 1))
                patch = along + _CENTRE * peek(newer, (t, j)) + peek(older, (t, j))
                poke(older, (t, j), along)
                store(out, (t, max(i - 1, 0), j), (FULL - 1) / (1 + scales[t] * patch))


@inlined
def _step_products(guide: Array, estimate: Array, i: int, out: Array) -> None:
    """Row i of each offset, between margins. Steps that would leave the images count as zero."""
    _, height, width = guide.shape
    for j in range(0, width if i < height else 0, LANES):
        first, second = _squared_steps(guide, i, j), _squared_steps(estimate, i, j)
        for t in range(len(OFFSETS)):
            product = first[t] * second[t]
            poke(out, (t, j + 1), product * inverse_root(product))
    out[0, width] = out[2, width] = out[3, 1] = out[3, width + 1] = 0
    if i >= height - 1:
        for t in range(1 if i < height else 0, len(OFFSETS)):
            for j in range(0, width, LANES):
                poke(out, (t, j + 1), splat(0))


@inlined
def _squared_steps(image: Array, i: int, j: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Along each of `OFFSETS`, summed over the channels."""
    a = b = c = d = splat(0)
    below = min(i + 1, image.shape[1] - 1)
    for k in range(len(image)):
        here = load(image, (k, i, j))
        p, q = load(image, (k, i, j + 1)) - here, load(image, (k, below, j)) - here
        r, s = load(image, (k, below, j + 1)) - here, load(image, (k, below, j - 1)) - here
        a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
    return a, b, c, d
