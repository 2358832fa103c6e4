"""The guide: the fine image in units of its noise, denoised, and as sharp as the result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandfuse.calibration.blocks import block_spectra
from bandfuse.model.arrays import Array
from bandfuse.model.pair import Sample
from bandfuse.model.simulation import respond
from bandfuse.nlpr import shrinkage
from bandfuse.nlpr.banded import convolve
from bandfuse.nlpr.sharpness import sharpening_taps

_NOISE_THAT_MATTERS = 0.005  # share of the power above half the Nyquist frequency


@dataclass(frozen=True, eq=False)
class Guide:
    """How a fine image becomes the guide.

    Attributes
    ----------
    level : array (fine band,)
        What is taken off first.
    axes : array (fine band, channel)
        To the principal axes of the detail, where the noise is one.
    denoise : bool
    sharpen : float
        The variance of the blur to undo, in square fine pixels. Negative to soften.
    """

    level: Array
    axes: Array
    denoise: bool = False
    sharpen: float = 0.0

    @property
    def reach(self) -> int:
        return (shrinkage.REACH // 2 if self.denoise else 0) + (2 if self.sharpen else 0)

    def whitened(self, fine: Array) -> Array:
        centred = fine - self.level.astype(np.float32)[:, None, None]
        if len(fine) > 1:
            return respond(centred, self.axes)
        centred *= np.float32(self.axes[0, 0])  # BLAS is slow for an inner dimension of one
        return centred

    def __call__(self, fine: Array) -> Array:
        guide = self.whitened(fine)
        if self.denoise:
            guide = shrinkage.shrink(guide, np.ones(guide.shape[1:], np.float32))
        return convolve(guide, sharpening_taps(self.sharpen)) if self.sharpen else guide


def fit_guide(sample: Sample, noise: Array) -> Guide:
    """Find the axes, and whether there is enough noise to be worth removing."""
    level = np.mean([pair.fine.mean((1, 2), dtype=float) for pair in sample], 0)
    spectra = block_spectra([p.fine for p in sample], [p.fine_valid for p in sample])
    size = spectra.shape[-1]
    high = np.add.outer(np.arange(size), np.arange(size)) >= size // 2
    detail = spectra[:, :, high].reshape(len(noise), -1) / noise[:, None]
    power, axes = np.linalg.eigh(detail @ detail.T / max(detail.shape[1], 1))
    noise_share = float(np.mean(1 / np.maximum(power, 1)))
    return Guide(level, axes[:, ::-1] / noise[:, None], noise_share > _NOISE_THAT_MATTERS)
