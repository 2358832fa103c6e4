"""A shift per band: those under which the bands and the fine image are most nearly dependent.

Regressing a band on the fine image alone is biased, since they differ in content too. So the log
determinant of the joint covariance of all the bands and the downsampled fine image is minimised.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bandfuse.calibration.registration.channels import (
    LEAST_RIDGE,
    Channels,
    precision,
)
from bandfuse.calibration.registration.shrinkage import LEAST_GAIN, shrinkage
from bandfuse.calibration.registration.stacks import checkerboard
from bandfuse.model.arrays import Array
from bandfuse.model.grid import RowCol

# Far from its minimum the determinant is flat, because shifted copies of one image can mimic each
# other. A ridge makes it a bowl, and is taken away step by step.
_RIDGES = np.geomspace(1, LEAST_RIDGE, 14)
_MOST_HARMED = 0.1  # share of the ground


def find_band_shifts(
    channels: Channels, everywhere: Callable[[], Channels | None], ratio: RowCol
) -> Array | None:
    """How far down and right each band lies from the median band, as (band, 2) in fine pixels.

    They are measured on the ground that is learnt from, and must not harm much of `everywhere`.
    None if nothing is left of them after shrinkage.
    """
    found = _measured(channels)[channels.groups]
    if not shrinkage(_spread(found)) or _harms_some_ground(everywhere(), found):
        return None
    black = checkerboard(channels.weights.shape[1:])
    halves = [replace(channels, weights=channels.weights * x) for x in (black, ~black)]
    first, second = map(_measured, halves)
    held_out = (
        half.gain(half.moved_back(x)) for half, x in zip(halves, (second, first), strict=True)
    )
    if sum(held_out) / 2 < LEAST_GAIN:  # noise alone gives shifts too
        return None
    shifts, errors = (x - np.median(x, 0) for x in (found, (first - second)[channels.groups] / 2))
    # A band on which the halves disagree, such as one of pure noise, stays with the others.
    trust = 1 - np.square(errors).sum(1) / (np.square(shifts).sum(1) + 1e-30)
    shifts *= trust.clip(0)[:, None]
    share = shrinkage(_spread(shifts))
    return share * shifts * ratio if share else None


def _spread(shifts: Array) -> float:
    return float(np.sqrt(shifts.var(0).sum()))


def _harms_some_ground(channels: Channels | None, shifts: Array) -> bool:
    """Clouds lie apart in bands that were not taken at once. The ground must not pay for that."""
    if not channels:
        return True
    firsts = np.unique(channels.groups, return_index=True)[1]
    gains = channels.gains_by_block(channels.moved_back(shifts[firsts]))
    return sum(gain < -LEAST_GAIN for gain in gains) > _MOST_HARMED * len(gains)


def _measured(channels: Channels) -> Array:
    """The (group, 2) shifts in coarse pixels."""
    shifts = np.zeros((channels.group_count, 2))
    for ridge in _RIDGES:
        step = _step(channels, shifts, ridge)
        shifts += step / max(1, 2 * np.abs(step).max())
    return shifts


def _step(channels: Channels, shifts: Array, ridge: float) -> Array:
    """A Gauss-Newton step. With the covariance held, the misfit bounds its log determinant."""
    stack, count = channels.moved_back(shifts), len(shifts)
    values = channels.pixels(stack)
    both = channels.pixels(np.concatenate(np.gradient(stack[:count], axis=(-2, -1))))
    inverse = precision(values, ridge)[:count]
    curvature = both @ both.T * np.tile(inverse[:, :count], (2, 2))
    pull = (both @ values.T * np.tile(inverse, (2, 1))).sum(1)
    return (np.linalg.pinv(curvature, hermitian=True) @ pull).reshape(2, -1).T
