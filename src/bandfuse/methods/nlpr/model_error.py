"""Model error as noise that varies by pixel and by direction in the spectrum.

The finest detail r of the residual is signal, sensor noise and model error. The error's
covariance at coarse pixel j is::

    E_j = α·(T_j + t_j·B + 0.15·T̄)

T_j is the coarse image's structure tensor, which stands for a shift that all bands share. B is the
diagonal, in the bands, of its mean T̄, and stands for each band's own; t_j is the local contrast.
With S for the signal, the posterior mean E_j·(S + I + E_j)⁻¹·r_j is taken off the residual, less
its local mean where E_j varies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bandfuse.calibration.components import Components
from bandfuse.calibration.detail import BINOMIAL, Neighbours, gaussian, high_pass
from bandfuse.calibration.misfit import structure
from bandfuse.kernels.banded import convolve
from bandfuse.kernels.compiled import inlined, kernel
from bandfuse.kernels.lanes import LANES, Lanes, greater, load, peek, poke, splat, store
from bandfuse.kernels.rows import planes, transformed
from bandfuse.methods.nlpr.spectrum import FREQUENCIES, Spectrum
from bandfuse.model.arrays import Array, Mask

# The measured error is that of the mix in which it is least, and the bands' own errors average out
# in it. Beyond the ceiling the tensor would hold more colour detail than error.
_UNDERSTATED, _CEILING = 25, 0.14
_NEGLIGIBLE = 0.04  # α; correcting less gains nothing
_OWN = 0.4  # each band's own error, beside the shared one
_SIGNAL = 2.5  # times what the broad detail foretells: colour detail falls more slowly than 1/f²
_CONSERVED = gaussian(2)  # resampling conserves light, so within this the error sums to zero
_MEAN = 0.15  # of the mean tensor, which every pixel has on top of its own


@dataclass(frozen=True, eq=False)
class ErrorCovariance:
    """The scene's means, in components: `share` is α, `shared` is α·T̄ and `own` is α·B."""

    share: float
    shared: Array
    own: Array

    @classmethod
    def fit(
        cls, images: Sequence[Array], masks: Sequence[Mask], basis: Components, measured: float
    ) -> ErrorCovariance | None:
        """For the model error that calibration `measured`. None for a clean pair."""
        share = _CEILING * measured / (measured + _CEILING / _UNDERSTATED)
        if share < _NEGLIGIBLE:
            return None
        terms = np.concatenate(
            [structure(x)[..., m] for x, m in zip(images, masks, strict=True)], 2
        )
        shared = share * np.sum([t @ t.T for t in terms.astype(float)], 0) / terms.shape[2]
        in_bands = np.einsum("kb,kl,lb->b", basis.synthesis, shared, basis.synthesis)
        return cls(share, shared, _OWN * basis.analysis.T * in_bands @ basis.analysis)

    @property
    def mean(self) -> Array:
        return (1 + _MEAN) * self.shared + self.own


@dataclass(frozen=True, eq=False)
class ErrorFilter:
    """The model above, in channels in which S + I + Ē is the identity.

    Attributes
    ----------
    axes : array (component, channel)
    share : float
        α.
    tables : float32 array (3, channel, channel)
        S + I, α·0.15·T̄, and α·B over the mean trace of α·T.
    uniform : bool
        Whether Ē stands in for every E_j, which makes the filter linear and fast.
    """

    axes: Array
    share: float
    tables: Array
    uniform: bool = False

    @classmethod
    def fit(
        cls,
        residuals: Sequence[Array],
        masks: Sequence[Mask],
        error: ErrorCovariance,
        spectrum: Spectrum,
        uniform: bool = False,
    ) -> ErrorFilter:
        """S is extrapolated from the residual's broad detail."""
        broad = Neighbours(masks).differences(convolve(r, BINOMIAL) for r in residuals)
        smooth, power = _gain(BINOMIAL), spectrum.power(FREQUENCIES)
        passed = smooth**2 * (2 - np.add.outer(*[np.cos(FREQUENCIES)] * 2))
        finest = _mean((1 - smooth) ** 2 * power) / _mean((1 - smooth) ** 2)
        identity = np.eye(len(broad))
        root = np.linalg.cholesky((identity + error.mean) * _mean(passed))
        whitened = np.linalg.solve(root, broad)
        values, vectors = np.linalg.eigh(whitened @ whitened.T / max(broad.shape[1], 1))
        values = (values - 1).clip(0) * finest / _mean(passed * power)
        signal = identity + _SIGNAL * root @ vectors * values @ (root @ vectors).T
        axes = np.linalg.inv(np.linalg.cholesky(signal + error.mean)).T
        signal, shared, own = axes.T @ np.array([signal, error.shared, error.own]) @ axes
        tables = np.array([signal, _MEAN * shared, own / (np.trace(shared) + 1e-30)], np.float32)
        return cls(axes, error.share, tables, uniform)

    def __call__(self, residual: Array, components: Array, axes: Array) -> Array:
        """The model error in a residual whose channels are the (component, channel) `axes`."""
        zero, turn = np.zeros(len(axes)), np.linalg.solve(axes, self.axes)
        if self.uniform:
            shares = np.eye(len(axes)) - turn @ self.tables[0] @ np.linalg.inv(turn)
            return transformed(high_pass(residual), zero, shares, zero)
        residual = transformed(residual, zero, turn, zero)
        terms = structure(transformed(components, zero, self.axes * self.share**0.5, zero))
        error = planes(*residual.shape)
        _posterior_error(high_pass(residual), terms, self.tables, error)
        return transformed(high_pass(error, _CONSERVED), zero, np.linalg.inv(turn), zero)


def _gain(taps: Sequence[float]) -> Array:
    along = np.cos(FREQUENCIES[:, None] * (np.arange(len(taps)) - len(taps) // 2)) @ taps
    return np.outer(along, along)


def _mean(table: Array) -> float:
    return float(np.trapezoid(np.trapezoid(table))) / (len(table) - 1) ** 2


@kernel
def _posterior_error(detail: Array, terms: Array, tables: Array, out: Array) -> None:
    """One small linear system per pixel, and a vector of pixels at a time.

    `system` holds the matrix in its rows, and then the right-hand side. Its LDLᵀ factors replace
    it: L·D in `system`, and L in `scaled`.
    """
    count, height, width = detail.shape
    ring = np.zeros((3, count, count, width + LANES), np.float32)
    system = np.zeros((count + 1, count, LANES), np.float32)
    scaled, solution = np.zeros_like(system), np.zeros((count, LANES), np.float32)
    _outer_products(terms, 0, ring[0])
    for i in range(height):
        up, row, down = max(i - 1, 0) % 3, i % 3, min(i + 1, height - 1) % 3
        _outer_products(terms, min(i + 1, height - 1), ring[down])
        for j in range(0, width, LANES):
            contrast = splat(0)
            for k in range(count):
                poke(system, (count, k, 0), load(detail, (k, i, j)))
                for m in range(k + 1):
                    value = peek(ring, (up, k, m, j)) + peek(ring, (down, k, m, j))
                    poke(system, (k, m, 0), 0.25 * value + 0.5 * peek(ring, (row, k, m, j)))
                contrast += peek(system, (k, k, 0))
            for k in range(count):
                for m in range(k + 1):
                    value = contrast * tables[2, k, m] + (tables[0, k, m] + tables[1, k, m])
                    poke(system, (k, m, 0), value + peek(system, (k, m, 0)))
            for k in range(count):
                diagonal = peek(system, (k, k, 0))
                inverse = 1 / greater(diagonal - _dot(system, k, scaled, k, k), 1e-5 * diagonal)
                for m in range(k + 1, count + 1):
                    value = peek(system, (m, k, 0)) - _dot(system, m, scaled, k, k)
                    poke(system, (m, k, 0), value)
                    poke(scaled, (m, k, 0), value * inverse)
            for k in range(count - 1, -1, -1):
                value = peek(scaled, (count, k, 0))
                for m in range(k + 1, count):
                    value -= peek(scaled, (m, k, 0)) * peek(solution, (m, 0))
                poke(solution, (k, 0), value)
            for k in range(count):
                value = load(detail, (k, i, j))
                for m in range(count):
                    value -= tables[0, k, m] * peek(solution, (m, 0))
                store(out, (k, i, j), value)


@kernel
def _outer_products(terms: Array, i: int, out: Array) -> None:
    """The lower triangle of the structure tensor in row i, smoothed along that row."""
    width = terms.shape[3]
    line = np.zeros((1, width + 2 * LANES), np.float32)
    for k in range(len(out)):
        for m in range(k + 1):
            for j in range(0, width, LANES):
                value = splat(0)
                for n in range(len(terms)):
                    value += load(terms, (n, k, i, j)) * load(terms, (n, m, i, j))
                poke(line, (0, j + 1), value)
            line[0, 0], line[0, width + 1] = line[0, 1], line[0, width]
            for j in range(0, width, LANES):
                value = peek(line, (0, j)) + peek(line, (0, j + 2))
                poke(out, (k, m, j), 0.25 * value + 0.5 * peek(line, (0, j + 1)))


@inlined
def _dot(first: Array, k: int, second: Array, m: int, length: int) -> Lanes:
    total = splat(0)
    for n in range(length):
        total += peek(first, (k, n, 0)) * peek(second, (m, n, 0))
    return total
