"""How the two images arise from the one that is sought."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandfuse.model.arrays import Array, Mask
from bandfuse.model.blur import Blur
from bandfuse.model.grid import RowCol
from bandfuse.model.pair import Pair, Sample
from bandfuse.model.sampling import Separable, comparable, interpolation, sampling

_LEAST_MATCHED = 16  # coarse pixels


@dataclass(frozen=True, eq=False)
class SensorModel:
    """The relation between the coarse image, the fine image and the fused image Z.

    ``coarse = sample(blur(Z)) + noise`` and ``fine = responseᵀ·Z + offset + noise``.
    Pairs of numbers are (row, col). Lengths are in fine pixels, and values in the images' units.

    Attributes
    ----------
    ratio : (float, float)
        Fine pixels per coarse pixel.
    shift : (float, float)
        How far the coarse pixels lie from where their grid puts them, down and to the right.
    blur : (Blur, Blur)
    response : array (coarse band, fine band)
    offset : array (fine band,)
    coarse_noise, fine_noise : arrays (band,)
        Standard deviations.
    explained : array (fine band,)
        The share of each fine band's detail that the response reproduces, from 0 to 1.
    support : array (coarse band,)
        The share of each coarse band's detail that the fine image predicts, from 0 to 1.
    shift_spread : float
        How far the shift in a part of the scene typically is from `shift`.
    model_error : float
        The share of the finest detail, beyond noise, in which the images disagree.
    given : frozenset of str
        Which of "response" and "blur" came from the user rather than from the pair.
    """

    ratio: RowCol
    shift: RowCol
    blur: tuple[Blur, Blur]
    response: Array
    offset: Array
    coarse_noise: Array
    fine_noise: Array
    explained: Array
    support: Array
    shift_spread: float = 0.0
    model_error: float = 0.0
    given: frozenset[str] = frozenset()

    @property
    def reach(self) -> float:
        """How far from its stated centre a coarse pixel sees, in fine pixels."""
        return max(blur.reach for blur in self.blur) + max(map(abs, self.shift))

    def sampling(self, pair: Pair) -> Separable:
        """Blur and sampling from this pair's fine grid to its coarse grid, shift included."""
        geometry = pair.geometry.shifted(self.shift)
        return sampling(geometry, self.blur, pair.fine_shape, pair.coarse_shape)

    def interpolation(self, pair: Pair) -> Separable:
        """Cubic interpolation from this pair's coarse grid to its fine grid, shift included."""
        geometry = pair.geometry.shifted(self.shift)
        return interpolation(geometry, pair.fine_shape, pair.coarse_shape)

    def comparable(self, pair: Pair) -> Mask:
        """The valid coarse pixels whose whole footprint the fine image sees too."""
        geometry = pair.geometry.shifted(self.shift)
        return comparable(geometry, self.blur, pair.fine_valid, pair.coarse_valid)

    def matched(self, sample: Sample) -> tuple[Array, Array]:
        """The coarse image and the reduced fine one where comparable, as float64 (band, pixel).

        A tiny image has too few such pixels, and then all its valid ones must do.
        """
        masks = [self.comparable(pair) for pair in sample]
        if sum(map(np.count_nonzero, masks)) < _LEAST_MATCHED:
            masks = [pair.coarse_valid for pair in sample]
        pairs = list(zip(sample, masks, strict=True))
        coarse = [pair.coarse[:, mask] for pair, mask in pairs]
        fine = [self.sampling(pair)(pair.fine)[:, mask] for pair, mask in pairs]
        return np.concatenate(coarse, 1, dtype=float), np.concatenate(fine, 1, dtype=float)
