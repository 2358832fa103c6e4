"""The primal-dual solver for the folded regulariser."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bandfuse.model.arrays import Array
from bandfuse.nlpr.compiled import inlined, kernel

OFFSETS = ((0, 1), (1, 0), (1, 1), (1, -1))
"""A 3×3 search window, folded: τ and −τ join the same pixels, and τ = 0 joins none."""

_SQUARED_NORM = 12  # of the four differences, stacked
_RELAXATION = np.float32(1.7)
_CHUNK = 1024  # pixels; a few channels of this length stay in the first-level cache


def solve(
    start: Array,
    weights: Array,
    prox: Callable[[Array], None],
    step: float,
    iterations: int,
    knee: float = 0.0,
    joint: bool = True,
) -> tuple[Array, tuple[float, ...]]:
    """Minimise f(X) + Σ_τ Σ_j w_jτ · H(‖X(j+τ) − X(j)‖).

    H is Huber's function: s²/(2·knee) below the knee, and s − knee/2 above. With D for the stacked
    differences, t for the step and σ = 1/(t‖D‖²), each iteration is Condat's (2013)::

        P' = the projection of (P + σ·DX) / (1 + σ·knee/w) on the ball of radius w
        X' = prox_tf(X − t·Dᵀ(2P' − P))
        (X, P) += 1.7 · (X' − X, P' − P)

    Parameters
    ----------
    start : float32 array (channel, row, col)
        It is overwritten.
    weights : float32 array (offset, row, col)
        For the pixel and its neighbour at each of `OFFSETS`. Zero where that is outside the image.
    prox : callable
        Replaces an image by its proximal point under t·f.
    joint : bool
        Whether ‖·‖ is one Euclidean norm across the channels, or each channel is penalised alone,
        as in the paper.

    Returns
    -------
    The last X', and the RMS of X' − X in each iteration.
    """
    channels, _, width = start.shape
    image, trial = start, start.copy()
    flat, flat_trial = image.reshape(channels, -1), trial.reshape(channels, -1)
    duals = np.zeros((channels, len(OFFSETS), flat.shape[1]), np.float32)
    strides = np.array([down * width + across for down, across in OFFSETS])
    groups = [slice(None)] if joint else [slice(k, k + 1) for k in range(channels)]
    flat_weights, t, bend = weights.reshape(len(OFFSETS), -1), np.float32(step), np.float32(knee)
    changes = []
    for left in reversed(range(iterations)):
        for group in groups:
            sweep(flat[group], duals[group], flat_weights, strides, t, bend, flat_trial[group])
        prox(trial)
        changes.append(_relax(flat.ravel(), flat_trial.ravel(), left > 0))
    return trial, tuple(changes)


@kernel
def sweep(
    image: Array, duals: Array, weights: Array, strides: Array, step: float, knee: float, out: Array
) -> None:
    """Update the duals and subtract t·Dᵀ(2P' − P) from `out`, in one pass over memory.

    Images are flat, (channel, pixel), so that an offset is a stride and rows need no handling.
    """
    channels, pixels = image.shape
    sigma = np.float32(1 / (_SQUARED_NORM * step))
    ascent = np.empty((channels, _CHUNK), np.float32)
    scale, flow = np.empty(_CHUNK, np.float32), np.empty(_CHUNK, np.float32)
    for first in range(0, pixels, _CHUNK):
        for tau in range(len(strides)):
            stride = strides[tau]
            count = min(_CHUNK, pixels - stride - first)
            if count <= 0 or stride <= 0:
                continue
            here, there = slice(first, first + count), slice(first + stride, first + stride + count)
            scale[:] = 0
            for k in range(channels):
                _ascend(
                    image[k, here], image[k, there], duals[k, tau, here], sigma, ascent[k], scale
                )
            _project(weights[tau, here], sigma * knee, scale)
            for k in range(channels):
                _advance(duals[k, tau, here], ascent[k], scale, flow)
                _add(out[k, here], step, flow)
                _add(out[k, there], -step, flow)


@inlined
def _ascend(
    here: Array, there: Array, dual: Array, sigma: float, ascent: Array, squares: Array
) -> None:
    for j in range(len(dual)):
        value = dual[j] + sigma * (there[j] - here[j])
        ascent[j] = value
        squares[j] += value * value


@inlined
def _project(weights: Array, softening: float, squares: Array) -> None:
    """Turn squared lengths into the factors that shrink and project the duals."""
    for j in range(len(weights)):
        squares[j] = weights[j] / max(
            weights[j] + softening, np.sqrt(squares[j]), np.float32(1e-30)
        )


@inlined
def _advance(dual: Array, ascent: Array, scale: Array, flow: Array) -> None:
    for j in range(len(dual)):
        move = ascent[j] * scale[j] - dual[j]
        flow[j] = dual[j] + move + move
        dual[j] += _RELAXATION * move


@inlined
def _add(out: Array, factor: float, values: Array) -> None:
    for j in range(len(out)):
        out[j] += factor * values[j]


@kernel
def _relax(image: Array, trial: Array, again: bool) -> float:
    """The RMS of trial − image. If the solver goes on, both become the relaxed iterate."""
    total = np.float32(0)
    for j in range(len(image)):
        move = trial[j] - image[j]
        total += move * move
        if again:
            image[j] += _RELAXATION * move
            trial[j] = image[j]
    return np.sqrt(total / len(image))
