"""Leaving the guide's detail out of a band, where the band does not show it.

A cloud in one image, a field that changed between two dates, calm water and a cirrus band all have
one sign: around them, the prediction fits the band's own detail worse than no detail would. There
the result fades into the interpolated band.
"""

from __future__ import annotations

import numpy as np

from bandfuse.calibration.detail import NARROW, high_pass
from bandfuse.calibration.misfit import WIDE
from bandfuse.kernels.banded import Banded, convolve
from bandfuse.kernels.compiled import kernel
from bandfuse.kernels.lanes import LANES, greater, lesser, load, peek, root, store
from bandfuse.kernels.rows import mix, whole_strides
from bandfuse.model.arrays import Array, Mask

# Both in noise variances: a band's detail from which it is allowed more misfit, and the bands' mean
# detail at which half of the guide's is kept in any case.
_OWN_DETAIL = 40
_TEXTURED = 4
_STEEP = 10  # the inverse of the mean vote at which no detail is left


def left_out(coarse: Array, residual: Array, weights: Array, support: Array) -> Array:
    """The share of the detail to leave out at each (band, row, col) coarse pixel.

    `residual` is the coarse image less its prediction, both in units of the noise. `weights` say
    which pixels may vote, and `support` is how well the guide predicts each band, up to 1.
    """
    own, votes = (convolve(_squared(high_pass(x)), NARROW) for x in (coarse, residual))
    _vote(own, np.ascontiguousarray(weights, np.float32), votes)
    # On textured ground, such as a forest, shading is finer than a band's own detail can show.
    # The harmonic mean is low as soon as any calm ground is near.
    texture = 1 / convolve(_TEXTURED / (own.mean(0) + np.float32(1e-6)), WIDE)
    _share_out(shares := convolve(votes, WIDE), np.square(support, dtype=np.float32), texture)
    return shares


def _squared(image: Array) -> Array:
    return np.square(image, out=image)


@kernel
def _vote(own: Array, weights: Array, misfit: Array) -> None:
    """Turn the misfit's power into a vote from −1 to 1, or a bright shore would outvote the sea."""
    bands, height, width = own.shape
    for k in range(bands):
        for i in range(height):
            for j in range(0, width, LANES):
                power, found = load(own, (k, i, j)), load(misfit, (k, i, j))
                allowed = power * root(1 + power * (1 / _OWN_DETAIL))
                vote = (found - allowed) / (found + allowed + 1e-30)
                store(misfit, (k, i, j), vote * load(weights, (0, i, j)))


@kernel
def _share_out(votes: Array, squared_support: Array, texture: Array) -> None:
    """Turn the mean votes into shares, which textured ground lowers in well predicted bands."""
    bands, height, width = votes.shape
    for k in range(bands):
        for i in range(height):
            for j in range(0, width, LANES):
                odds = lesser(squared_support[k] * load(texture, (i, j)), 1e3)
                share = lesser(greater(_STEEP * load(votes, (k, i, j)), 0), 1)
                store(votes, (k, i, j), share / (1 + (odds * odds) * (odds * odds)))


def fade(bands: Array, coarse: Array, shares: Array, floored: Mask, upsample: Banded) -> None:
    """Blend fused bands with the upsampled coarse ones, in place. `floored` ones stay positive."""
    active, rows = shares.max(2) > 0, upsample.rows
    for band in np.flatnonzero(active.any(1)):
        both = upsample.widened(np.stack([coarse[band], shares[band]]))
        floor = np.float32(0 if floored[band] else np.finfo(np.float32).min)
        chosen = np.flatnonzero(active[band, rows.places].any(1))
        _blend(bands[band], both, rows.places, rows.weights, chosen, floor)


@kernel
def _blend(
    band: Array, both: Array, places: Array, weights: Array, rows: Array, floor: float
) -> None:
    """`both` holds the coarse band and its shares, still to be upsampled down the rows."""
    lines = np.zeros((2, whole_strides(band.shape[1])), np.float32)
    for i in rows:
        for k in range(2):
            mix(both[k], places, weights, i, lines, k, False)
        for j in range(0, band.shape[1], LANES):
            fused, plain = load(band, (i, j)), greater(peek(lines, (0, j)), floor)
            share = lesser(greater(peek(lines, (1, j)), 0), 1)
            store(band, (i, j), fused + share * (plain - fused))
