"""Component substitution: the fine image takes the place of an intensity made of coarse bands.

Below, M is the coarse image, M̃ its interpolation, P the fine image and F the result.
"""

from __future__ import annotations

from dataclasses import dataclass

from bandfuse.baselines.common import (
    Affine,
    Matched,
    NoSettings,
    covariance,
    margin,
    quotient,
)
from bandfuse.model.arrays import Array
from bandfuse.model.grid import Window
from bandfuse.model.method import Fused
from bandfuse.model.pair import Pair, Sample
from bandfuse.model.sensor import SensorModel
from bandfuse.model.simulation import respond


@dataclass(frozen=True, eq=False)
class Substitution:
    """F = M̃ + gainsᵀ·P − removed(M̃), with `gains` of shape (fine band, coarse band)."""

    sensor: SensorModel
    settings: NoSettings
    gains: Array
    removed: Affine

    @property
    def halo(self) -> int:
        return margin(self.sensor)

    @property
    def planes(self) -> int:
        return 2 * self.gains.shape[1]

    def apply(self, tile: Pair, window: Window) -> Fused:
        rest = tile.coarse - self.removed(tile.coarse)
        enlarged = self.sensor.interpolation(tile).onto(window)(rest)
        return Fused(enlarged + respond(tile.fine[:, *window.slices], self.gains))


def fit_gsa(sample: Sample, sensor: SensorModel, settings: NoSettings) -> Substitution:
    """Adaptive Gram-Schmidt (Aiazzi, Baronti and Selva, 2007).

    F_k = M̃_k + g_k·(P − I), where I is the regression of the reduced P on the bands of M, and
    g_k = cov(M_k, I) / var(I).
    """
    matched = Matched.of(sample, sensor)
    intensity = Affine.regress(matched.coarse, matched.fine)
    values = intensity(matched.coarse)
    slopes = quotient(covariance(values, matched.coarse), values.var(1)[:, None])
    gains = matched.assignment() * slopes
    removed = Affine(intensity.matrix @ gains, intensity.offset @ gains)
    return Substitution(sensor, settings, gains, removed)
