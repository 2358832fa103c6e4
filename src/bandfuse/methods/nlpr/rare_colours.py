"""The sparse part of the residual: small things whose colour is rare in the scene.

Under model error the Gaussian estimate smooths the weak colour channels, and would turn a red car
brown. But resampling conserves light, so what it adds sums to nothing over a few pixels. Where the
smoothed leftover is gross for the guide's contrast, it is therefore signal, and is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bandfuse.calibration.detail import BINOMIAL, NARROW, high_pass, pooled
from bandfuse.calibration.misfit import structure
from bandfuse.kernels.banded import convolve
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.simulation import respond

_GROSS = 2.3  # times the usual power; from twice that on, all of it is kept
_FLAT = 0.7  # the leftover's power on flat ground, over its mean


@dataclass(frozen=True, eq=False)
class RareColours:
    """Finds them in the leftover: the residual less what the Gaussian estimate explains.

    Attributes
    ----------
    analysis, synthesis : arrays (channel, colour) and (colour, channel)
        To and from the directions that the guide does not see. Along them the scene's own colour
        detail is white, and the smoothed leftover has a mean power of one.
    contrast : array (guide channel,)
        The guide's mean contrast.
    """

    analysis: Array
    synthesis: Array
    contrast: Array

    @classmethod
    def fit(
        cls,
        residuals: Sequence[Array],
        leftovers: Sequence[Array],
        downsampled: Sequence[Array],
        masks: Sequence[Mask],
        unseen: Array,
    ) -> RareColours:
        """The matrix `unseen` takes a spectrum to what the guide does not predict of it."""
        detail = pooled((high_pass(convolve(r, NARROW)) for r in residuals), masks)
        power, axes = np.linalg.eigh(detail @ detail.T)
        roots = np.sqrt(power.clip(0) + 1e-6 * power[-1] + 1e-30)
        contrast = pooled((np.square(structure(x)).sum(0) for x in downsampled), masks).mean(1)
        variance = pooled((_variance(x, contrast) for x in downsampled), masks)
        means = pooled((convolve(x, NARROW) for x in leftovers), masks)
        squares = np.square((unseen @ axes / roots).T @ means) / variance
        roots *= np.sqrt(squares.sum(0).mean() / max(np.trace(unseen), 0.5) + 1e-30)
        return cls(unseen @ axes / roots, (axes * roots).T, contrast)

    def __call__(self, leftover: Array, downsampled: Array) -> Array:
        """The part of a (channel, row, col) leftover to keep, along its local mean colour."""
        colours = respond(leftover, self.analysis)
        means = convolve(colours, NARROW)
        power = np.einsum("kij,kij->ij", means, means) + np.float32(1e-6)
        gross = power / (_GROSS * len(leftover) * _variance(downsampled, self.contrast))
        means *= (gross - 1).clip(0, 1) * np.einsum("kij,kij->ij", means, colours) / power
        return respond(means, self.synthesis)


def _variance(downsampled: Array, mean: Array) -> Array:
    """The leftover's expected power: it follows the guide's contrast over its `mean`."""
    scales = np.sqrt((1 - _FLAT) / len(mean) / (mean + 1e-6), dtype=np.float32)
    terms = structure(downsampled * scales[:, None, None])
    return _FLAT + convolve(np.einsum("nkij,nkij->ij", terms, terms)[None], BINOMIAL)
