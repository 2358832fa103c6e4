"""Differences between neighbouring pixels: the evidence on which the images are compared.

Pixel values are dominated by the scene's largest features, which say nothing of blur or shift and
carry the haze and shading in which two sensors differ. Differences weigh all scales about equally.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

from bandfuse.kernels.banded import convolve
from bandfuse.model.arrays import Array, Mask

NARROW = (1 / 4, 1 / 2, 1 / 4)
"""The binomial blur that removes the Nyquist frequency."""

BINOMIAL = tuple(np.convolve(NARROW, NARROW))
"""A blur of one pixel."""

FILTER_REACH = 3
"""The taps on each side of a `symmetric_filter`'s centre."""

_FAINT = 0.004  # of the targets' power


def high_pass(image: Array, taps: Sequence[float] = BINOMIAL) -> Array:
    """An image less its blur."""
    return convolve(image, taps, complement=True)


@cache
def gaussian(sigma: float) -> tuple[float, ...]:
    """The taps of a Gaussian blur, which sum to one."""
    reach = math.ceil(2.5 * sigma)
    weights = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / sigma))
    return tuple(weights / weights.sum())


def surroundings(marks: Array, reach: int) -> tuple[slice, Array, slice]:
    """An index of the rows, and the span of columns, within `reach` of (1, row, col) marks.

    On the smaller image that it cuts, a filter of that reach gives the same values at the marks.
    """
    lines = (np.convolve(marks[0].any(axis), np.ones(2 * reach + 1)) for axis in (1, 0))
    rows, cols = (np.flatnonzero(line[reach:-reach]) for line in lines)
    return slice(None), rows, slice(cols[0], cols[-1] + 1)


class Neighbours:
    """The pairs of adjacent pixels that are both usable, over all patches of a sample.

    Each patch has a mask, or weights. `roots` holds the root of each pair's lesser weight.
    """

    def __init__(self, weights: Sequence[Array]) -> None:
        first, second, start = [], [], 0
        for mask in (patch > 0 for patch in weights):
            index = start + np.arange(mask.size).reshape(mask.shape)
            down, across = (
                index[:-1][mask[:-1] & mask[1:]],
                index[:, :-1][mask[:, :-1] & mask[:, 1:]],
            )
            first += [down, across]
            second += [down + mask.shape[1], across + 1]
            start += mask.size
        self._first, self._second = np.concatenate(first), np.concatenate(second)
        flat = _flatten(patch[None] for patch in weights)[0]
        self.roots = np.sqrt(np.minimum(flat[self._first], flat[self._second]), dtype=float)

    def __len__(self) -> int:
        return len(self._first)

    def differences(self, images: Iterable[Array]) -> Array:
        """Float64 (band, pair), from one (band, row, col) image per patch."""
        flat = _flatten(images)
        return np.subtract(flat.take(self._second, 1), flat.take(self._first, 1), dtype=float)

    def means(self, images: Iterable[Array]) -> Array:
        """The mean of the two pixels of each pair, likewise."""
        flat = _flatten(images)
        return np.add(flat.take(self._second, 1), flat.take(self._first, 1), dtype=float) / 2


def pooled(images: Iterable[Array], masks: Sequence[Mask]) -> Array:
    """The pixels inside the masks as float64 (band, pixel), from a (band, row, col) image each."""
    return _flatten(images).compress(np.concatenate(masks, None), 1).astype(float)


def symmetric_filter(gain: Callable[[Array], Array]) -> tuple[float, ...]:
    """The taps that sum to one and come closest to a transfer function, on a 1/f scene."""
    frequencies = np.linspace(np.pi, 0, endpoint=False)[:, None]
    waves = 2 * np.cos(frequencies * np.arange(1, FILTER_REACH + 1)) - 2
    wanted = gain(frequencies) - 1
    side = np.linalg.lstsq(waves / frequencies, wanted / frequencies)[0].ravel().tolist()
    return (*side[::-1], 1 - 2 * sum(side), *side)


def regress(targets: Array, predictors: Array, ridge: float = 1e-9) -> Array:
    """The (predictor, target) coefficients of least squares between rows of observations."""
    gram = predictors @ predictors.T
    gram += np.diag(ridge * np.diag(gram) + 1e-300)
    return np.linalg.solve(gram, predictors @ targets.T)


def capped_mean(values: Array) -> float:
    """A mean that a few huge values, as around a hot pixel, cannot take over."""
    return float(np.minimum(values, np.quantile(values, 0.95)).mean())


def share_left(targets: Array, predictors: Array) -> Array:
    """The share of each target's power that the predictors leave, net of what chance explains."""
    count = targets.shape[1]
    coefficients, power = regress(targets, predictors), np.einsum("ij,ij->i", targets, targets)
    shared = (coefficients * (predictors @ predictors.T @ coefficients)).sum(0)
    left = (1 - np.divide(shared, power, out=np.zeros_like(power), where=power > 0)).clip(0)
    return np.minimum(left * count / max(count - len(predictors), 1e-9), 1)


def canonical_mixes(gram: Array, count: int) -> tuple[Array, Array]:
    """The first canonical pair, from the Gram matrix of `count` predictors and then the targets.

    It is the mix of the targets of which the predictors leave the least share, after its regression
    on them. A ridge prefers strong mixes: a faint one may fit merely by missing what went wrong.
    """
    own, targets = gram[:count, :count], gram[count:, count:]
    slopes = np.linalg.solve(own + np.diag(1e-9 * np.diag(own) + 1e-300), gram[:count, count:])
    ridge = (_FAINT * np.trace(targets) + 1e-30) * np.eye(len(targets))
    whiten = np.linalg.inv(np.linalg.cholesky(targets - gram[count:, :count] @ slopes + ridge)).T
    best = whiten @ np.linalg.eigh(whiten.T @ targets @ whiten)[1][:, -1:]
    best /= np.abs(best).max()
    return slopes @ best, best


def _flatten(images: Iterable[Array]) -> Array:
    return np.concatenate([image.reshape(len(image), -1) for image in images], 1)
