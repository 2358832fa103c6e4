"""The guide: the fine image in units of its noise, denoised, and as sharp as the result."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bandfuse.calibration.blocks import block_spectra
from bandfuse.calibration.detail import FILTER_REACH
from bandfuse.kernels import shrinkage
from bandfuse.kernels.banded import convolve
from bandfuse.kernels.rows import transformed
from bandfuse.methods.nlpr import transfer
from bandfuse.model.arrays import Array
from bandfuse.model.pair import Sample

_NOISE_THAT_MATTERS = 0.005  # share of the power above half the Nyquist frequency
_LEAST_REMOVED = 0.2  # share of a channel's noise; less is not worth the time


@dataclass(frozen=True, eq=False)
class Guide:
    """How a fine image becomes the guide.

    Attributes
    ----------
    level : array (fine band,)
        What is taken off first.
    axes : array (fine band, channel)
        To the principal axes of the detail, where the noise is one.
    noisiness : array (channel,)
        The noise's share of each channel's fine detail.
    fall : float
        The first channel's `spectral_fall`.
    removed : array (channel,)
        How much of what passes for noise is removed. The rest keeps the faint texture among it.
    denoise : bool
    sharpen : float
        The variance of the blur to undo, in square fine pixels. Negative to soften.
    """

    level: Array
    axes: Array
    noisiness: Array
    fall: float
    removed: Array
    denoise: bool = False
    sharpen: float = 0.0

    @property
    def reach(self) -> int:
        return shrinkage.REACH // 2 * self.denoise + FILTER_REACH * bool(self.sharpen)

    @cached_property
    def _taps(self) -> tuple[float, ...]:
        return transfer.Transfer(self.sharpen, self.fall).taps()

    def whitened(self, fine: Array) -> Array:
        return transformed(fine, -self.level, self.axes, 0 * self.level)

    def __call__(self, fine: Array, denoised: Array | None = None) -> Array:
        """Given the image as some guide has `denoised` it, this one need not do so again."""
        guide = self.whitened(fine if denoised is None else denoised)
        if self.denoise and denoised is None:
            self._shrink(guide)
        return convolve(guide, self._taps) if self.sharpen else guide

    def denoised(self, fine: Array) -> Array:
        """The fine image less its noise, in its own units."""
        self._shrink(guide := self.whitened(fine))
        return transformed(guide, 0 * self.level, np.linalg.inv(self.axes), self.level)

    def _shrink(self, guide: Array) -> None:
        for channel, share in zip(guide, self.removed.tolist(), strict=True):
            if share == 1:
                channel[:] = shrinkage.shrink(channel)
            elif share > _LEAST_REMOVED:
                channel += share * (shrinkage.shrink(channel) - channel)


def fit_guide(sample: Sample, noise: Array, error: float) -> Guide:
    """Find the axes, and whether there is enough noise to be worth removing.

    The first channel holds the texture, so its noise is removed only as far as it outweighs the
    model `error`, which stays in any case. The others hold colour, and lose all of theirs.
    """
    level = np.mean([pair.fine.mean((1, 2), dtype=float) for pair in sample], 0)
    spectra = block_spectra([p.fine for p in sample], [p.fine_valid for p in sample])
    size = spectra.shape[-1]
    high = np.add.outer(np.arange(size), np.arange(size)) >= size // 2
    detail = spectra[:, :, high].reshape(len(noise), -1) / noise[:, None]
    power, axes = np.linalg.eigh(detail @ detail.T / max(detail.shape[1], 1))
    noisiness = 1 / np.maximum(power[::-1], 1)
    of_texture = 1 / (1 + (2 * error / noisiness[0]) ** 2)
    removed = np.r_[of_texture, noisiness[1:] > _NOISE_THAT_MATTERS]
    denoise = bool(noisiness.mean() > _NOISE_THAT_MATTERS and removed.max() > _LEAST_REMOVED)
    axes = axes[:, ::-1] / noise[:, None]
    fall = transfer.spectral_fall(np.tensordot(axes[:, 0], spectra, 1))
    return Guide(level, axes, noisiness, fall, removed, denoise)
