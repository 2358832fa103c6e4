"""Multiresolution analysis: the fine image's detail is what a low-pass filter takes from it.

Below, M is the coarse image, M̃ its interpolation, P the fine image and F the result.
"""

from __future__ import annotations

from dataclasses import dataclass

from bandfuse.baselines.common import Affine, Matched, NoSettings, inject, margin
from bandfuse.model.arrays import Array
from bandfuse.model.grid import Window
from bandfuse.model.method import Fused
from bandfuse.model.pair import Pair, Sample
from bandfuse.model.sensor import SensorModel
from bandfuse.model.simulation import respond


@dataclass(frozen=True, eq=False)
class Pyramid:
    """F = M̃ + gainsᵀ·(P − P̃), with `gains` of shape (fine band, coarse band).

    P̃ is P blurred and sampled as by the coarse sensor, then interpolated.
    """

    sensor: SensorModel
    settings: NoSettings
    gains: Array

    @property
    def halo(self) -> int:
        return margin(self.sensor)

    @property
    def planes(self) -> int:
        return 2 * self.gains.shape[1]

    def apply(self, tile: Pair, window: Window) -> Fused:
        rest = tile.coarse - respond(self.sensor.sampling(tile)(tile.fine), self.gains)
        return Fused(inject(tile, window, rest, self.gains, self.sensor.interpolation(tile)))


def fit_mtf_glp(sample: Sample, sensor: SensorModel, settings: NoSettings) -> Pyramid:
    """The generalised Laplacian pyramid matched to the MTF (Aiazzi et al., 2006).

    The gain of band k is std(M_k) / std(P̃).
    """
    return Pyramid(sensor, settings, Matched.of(sample, sensor).contrast())


def fit_glp_hs(sample: Sample, sensor: SensorModel, settings: NoSettings) -> Pyramid:
    """Hypersharpening (Selva et al., 2015).

    Each band takes the detail of its own mixture of the fine bands, found by regression.
    """
    matched = Matched.of(sample, sensor)
    return Pyramid(sensor, settings, Affine.regress(matched.fine, matched.coarse).matrix)
