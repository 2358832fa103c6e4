"""The variance of each band's error, from the model that the result itself rests on.

With r for the residual, less the model error, and h for a high-pass filter on the coarse grid, its
scene mean is::

    ρ·(h∗r)² + posterior variance + fine noise + remainder + ε·(finest detail)²

ρ is the power that interpolation loses, over that which h keeps. It is measured on the guide, where
both are known, and carries the residual's power on to the scales that the coarse grid lacks. As in
the patch weights, the terms that vary are spread by the product of two contrasts: the residual's
and the result's. Where the guide's detail is left out or unreliable, the error of interpolation
is added. docs/uncertainty.md says how well this holds.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bandfuse.calibration.detail import NARROW, gaussian, high_pass
from bandfuse.kernels.banded import convolve
from bandfuse.kernels.compiled import kernel
from bandfuse.kernels.lanes import (
    LANES,
    greater,
    inverse_root,
    load,
    peek,
    store,
)
from bandfuse.kernels.operators import Operators
from bandfuse.kernels.rows import mix, planes, whole_strides
from bandfuse.kernels.stencils import local_power
from bandfuse.methods.nlpr.guide import Guide
from bandfuse.methods.nlpr.spectrum import FREQUENCIES, Spectrum
from bandfuse.methods.nlpr.synthesis import Parts
from bandfuse.model.arrays import Array
from bandfuse.model.grid import Window
from bandfuse.model.marks import FILLED, SATURATED
from bandfuse.model.pair import Pair
from bandfuse.model.sampling import nearest
from bandfuse.model.simulation import respond

MARGIN = 2
"""The fine pixels around a window on which its finest detail depends."""

_WINDOW = gaussian(1)
_UNSHARED = 0.15  # ε: the part of the finest detail that is the fine sensor's aliasing and blur
_FLAT = 0.02  # of the mean, which every pixel has
_VALUES = 100_000  # of a patch, that the fit keeps
_TINY = np.float32(1e-30)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved tile, and what was found on the way.

    Attributes
    ----------
    result : array (band, row, col)
        On `window` of the fine grid.
    basis : array (channel, band)
    residual : array (channel, coarse row, coarse col)
        Less the model error.
    left_out : array (band, coarse row, coarse col)
        The share of the guide's detail.
    moved : array (1, coarse row, coarse col)
    """

    tile: Pair
    operators: Operators
    window: Window
    result: Array
    parts: Parts
    basis: Array
    residual: Array
    left_out: Array
    moved: Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The scene's constants. Each array is float32 (band, 1, 1).

    Attributes
    ----------
    extrapolation : float
        ρ.
    floor, noise : arrays
        The variance that noise leaves in the fused band, and in the interpolated one.
    gain : array
        What gives the product of contrasts the mean of the terms that it spreads.
    flat : array
        What is added to the finest detail's power, since flat ground is not free of error.
    """

    extrapolation: float
    floor: Array
    noise: Array
    gain: Array
    flat: Array

    @classmethod
    def fit(
        cls, patches: Iterable[Solution], extrapolation: float, floor: Array, noise: Array
    ) -> Uncertainty:
        """From the solved sample, ρ, and the (band,) variances that are due to noise."""
        found = [_sampled(patch, extrapolation) for patch in patches]
        level, finest, contrast = (
            np.hstack(parts, dtype=float) for parts in zip(*found, strict=True)
        )
        flat = _FLAT * finest.mean(1)
        spread = np.sqrt(finest + flat[:, None]) * contrast
        gain = (level + _UNSHARED * finest).mean(1) / (spread.mean(1) + 1e-300)
        return cls(
            extrapolation,
            *(x.astype(np.float32)[:, None, None] for x in (floor, noise, gain, flat)),
        )

    def __call__(self, solved: Solution) -> Array:
        """The float32 (band, row, col) variance on the solution's window."""
        upsample = solved.operators.upsample.onto(solved.window)
        # Roots are interpolated and then squared, so that nothing rings below zero.
        level = np.sqrt(self.gain * np.sqrt(np.sqrt(_level(solved, self.extrapolation))))
        level *= 1 - solved.left_out
        additive = np.broadcast_to(self.floor, level.shape).copy()
        unguided = _unguided(solved)
        for band in np.flatnonzero(unguided.any((1, 2))).tolist():
            own = convolve(np.square(high_pass(solved.tile.coarse[band, None])), _WINDOW)[0]
            additive[band] += unguided[band] * (self.extrapolation * own + self.noise[band])
        variance, edges, down = planes(*solved.result.shape), _edges(solved), upsample.tables[:2]
        for band, out in enumerate(variance):
            local_power(solved.result[band, None], out)
            roots = upsample.widened(np.stack([level[band], np.sqrt(additive[band])]))
            _combine(roots, down, edges, self.flat[band].item(), self.floor[band].item(), out)
        return variance


def extrapolation(patches: Iterable[tuple[Array, Pair, Operators]]) -> float:
    """ρ, from the guide of each patch."""
    lost = kept = 1e-30
    for guide, pair, operators in patches:
        downsampled, valid = operators.downsample(guide), pair.valid()
        known = pair.coarse_valid & (operators.unseen(pair.fine_valid) < 0.5)
        if known.any():
            detail = (guide - operators.upsample(downsampled))[:, valid]
            lost += np.square(detail, dtype=float).sum()
            kept += (
                np.square(high_pass(downsampled)[:, known], dtype=float).sum(0).mean() * valid.sum()
            )
    return float(lost / kept)


def noise_floor(
    noise: Array, basis: Array, spectrum: Spectrum, guide: Guide, gains: Array
) -> Array:
    """The (band,) variance from the noise of both images.

    Parameters
    ----------
    noise : array (channel,)
        Of the residual, whose signal has unit strength.
    basis : array (channel, band)
    gains : array (guide channel, band)
    """
    seen, gain = spectrum.power(FREQUENCIES), spectrum.round_trip(FREQUENCIES)
    # The Wiener filter's error on the coarse grid, and then through the inverse of the blur.
    left = seen * noise[:, None, None] / (seen + noise[:, None, None]) / np.maximum(gain**2, 1e-3)
    posterior = np.trapezoid(np.trapezoid(left)) / (len(FREQUENCIES) - 1) ** 2
    remaining = (1 - guide.removed * guide.denoise) ** 2
    return posterior @ np.square(basis) + remaining @ np.square(gains)


def _sampled(solved: Solution, extrapolation: float) -> tuple[Array, Array, Array]:
    """At some (band, pixel) places: the level, the finest detail and the residual's contrast."""
    tile = solved.tile
    valid = tile.valid()
    if tile.weights is not None:  # clouds and masked ground must not set the scale of the rest
        clear = valid & nearest(tile.geometry, tile.weights > 0, tile.fine_shape)
        valid = clear if clear.any() else valid
    places = np.flatnonzero(valid)
    places = places[:: 2 * (len(places) * len(tile.coarse) // _VALUES) + 1]
    powers = _level(solved, extrapolation)[:, None]
    level = np.array([solved.operators.upsample(x).take(places).clip(0) for x in powers])
    finest = np.array([_finest(band).take(places) for band in solved.result[:, None]])
    return level, finest, level**0.25 * _edges(solved).take(places)


def _level(solved: Solution, extrapolation: float) -> Array:
    """The local variance that follows from what the coarse image shows beyond the prediction."""
    power = extrapolation * np.square(respond(high_pass(solved.residual), solved.basis))
    if len(remainder := solved.parts.remainder):  # it is white, so the blur has left little of it
        power += np.square(remainder) * solved.tile.geometry.mean_ratio**2
    return convolve(power, NARROW)


def _finest(image: Array) -> Array:
    """The `local_power` of a (channel, row, col) image."""
    power = planes(*image.shape[1:])
    local_power(np.ascontiguousarray(image, np.float32), power)
    return power


def _edges(solved: Solution) -> Array:
    """The fourth root of that power for D's leading channels, on the window."""
    parts = solved.parts
    channels = parts.solved if len(parts.solved) else solved.operators.upsample(parts.linear[:1])
    power = _finest(channels)[solved.window.slices] + _TINY
    return np.sqrt(np.sqrt(power, out=power), out=power)


def _unguided(solved: Solution) -> Array:
    """From 0 to 1, how far each (band, row, col) coarse pixel has the error of interpolation."""
    tile, share = solved.tile, np.maximum(solved.left_out * (2 - solved.left_out), solved.moved)
    if tile.coarse_marks:
        share = np.maximum(share, tile.coarse_marks.of(SATURATED | FILLED))
    if tile.fine_marks:
        unknown = np.logical_or.reduce(tile.fine_marks.of(SATURATED | FILLED))[None]
        share = np.maximum(share, solved.operators.downsample(unknown.astype(np.float32)))
    return share.clip(0, 1)


@kernel
def _combine(
    roots: Array, down: tuple[Array, Array], edges: Array, flat: float, floor: float, out: Array
) -> None:
    """Turn a band's finest power into its variance, in place.

    `roots` are those of the level and of the additive variance, whose rows `down` upsamples.
    """
    places, weights = down
    height, width = out.shape
    lines = np.zeros((2, whole_strides(width)), np.float32)
    for i in range(height):
        for k in range(2):
            mix(roots[k], places, weights, i, lines, k, False)
        for j in range(0, width, LANES):
            level, additive = peek(lines, (0, j)), peek(lines, (1, j))
            finest = load(out, (i, j)) + flat
            contrast = finest * inverse_root(finest) * load(edges, (i, j))
            store(out, (i, j), level * level * contrast + greater(additive * additive, floor))
