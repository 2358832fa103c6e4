"""Wald's protocol: reduce both images by their ratio, so that the coarse one becomes a truth."""

from __future__ import annotations

from dataclasses import dataclass

from bandfuse.model.arrays import Array, Mask
from bandfuse.model.errors import BandfuseError
from bandfuse.model.grid import Geometry
from bandfuse.model.pair import Pair
from bandfuse.model.sampling import MOST_UNSEEN
from bandfuse.model.sensor import SensorModel
from bandfuse.model.simulation import reduce

_LEAST_SIDE = 4  # pixels of the reduced coarse image


@dataclass(frozen=True, eq=False)
class Trial:
    """A pair, and the (band, row, col) image that fusing it should give where `valid` is true."""

    pair: Pair
    truth: Array
    valid: Mask


def reduce_scale(pair: Pair, sensor: SensorModel) -> Trial:
    """The same problem, one ratio coarser (Wald, Ranchin and Mangolini, 1997).

    The coarse sensor's blur reduces both images. The fine one lands exactly on the coarse grid,
    shift included, so the reduced pair keeps the spectral response and has no shift.
    """
    ratio = pair.geometry.ratio
    if min(side / r for side, r in zip(pair.coarse_shape, ratio, strict=True)) < _LEAST_SIDE:
        rows, cols = pair.coarse_shape
        raise BandfuseError(
            f"a coarse image of {rows}×{cols} pixels is too small to reduce by {max(ratio):.3g} "
            f"for Wald's protocol, which needs {_LEAST_SIDE * max(ratio):.0f} a side; give a truth"
        )
    geometry = Geometry.flush(ratio)
    coarse = reduce(pair.coarse, geometry, sensor.blur)
    gaps = reduce((~pair.coarse_valid).astype(coarse.dtype), geometry, sensor.blur)
    fine = sensor.sampling(pair)(pair.fine)
    reduced = Pair.of(coarse, fine, geometry, gaps < MOST_UNSEEN, sensor.comparable(pair))
    return Trial(reduced, pair.coarse, reduced.valid())
