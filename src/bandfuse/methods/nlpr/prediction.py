"""The prediction P of a tile, and the residual that it leaves of the coarse image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandfuse.calibration.detail import BINOMIAL, surroundings
from bandfuse.calibration.misfit import WIDE, Misfit
from bandfuse.kernels.banded import convolve
from bandfuse.kernels.operators import Operators
from bandfuse.methods.nlpr import injection
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.gaps import fill_gaps
from bandfuse.model.pair import Pair
from bandfuse.model.simulation import respond

_USUAL = 2.5  # standard deviations of the residual around a thing that moved
_MOST_UNSEEN = 0.35  # share of a coarse pixel's footprint


@dataclass(frozen=True, eq=False)
class Prediction:
    """What the guide predicts of one tile.

    Attributes
    ----------
    image : array (channel, row, col)
        P.
    residual : array (channel, coarse row, coarse col)
        y − A·P. Things that moved are taken out, and it is interpolated where nothing is known.
    downsampled : array (guide channel, coarse row, coarse col)
        A·u.
    known : bool array (coarse row, coarse col)
        The valid coarse pixels, less those that see much ground which the fine image lacks.
    moved, changed : arrays (1, coarse row, coarse col)
        As `Misfit.outliers` gives them.
    """

    image: Array
    residual: Array
    downsampled: Array
    known: Mask
    moved: Array
    changed: Array


@dataclass(frozen=True, eq=False)
class Predictor:
    """The gains, their features, and the misfit that tells what moved."""

    features: injection.Features
    gains: Array
    misfit: Misfit

    def __call__(self, tile: Pair, operators: Operators, axes: Array) -> Prediction:
        """From a pair of components and a guide, in the channels of (component, channel) `axes`."""
        downsampled, known = operators.downsample(tile.fine), _known(tile, operators)
        features = self.features(tile.coarse)
        image = injection.predict(self.gains @ axes, tile.fine, downsampled, features, operators)
        residual = _filled(respond(tile.coarse, axes) - operators.downsample(image), known)
        moved, changed = self.misfit.outliers(tile.coarse, downsampled, known)
        if moved.any():
            near = surroundings(moved, len(WIDE) + 1)
            misfit = self.misfit(tile.coarse[near], downsampled[near])
            residual[near] -= _ghosts(residual[near], misfit, moved[near])
        return Prediction(image, residual, downsampled, known, moved, changed)


def _ghosts(residual: Array, misfit: Array, moved: Array) -> Array:
    """What things that moved add to the residual: the misfit, times their local spectrum."""
    both, still = np.concatenate([misfit, residual]), 1 - moved
    weights = convolve(still, WIDE) + np.float32(1e-6)
    both -= convolve(both * still, WIDE) / weights
    misfit, detail = both[:1] * moved, both[1:]
    moments = convolve(both * misfit, BINOMIAL)
    left = detail - misfit * moments[1:] / (moments[:1] + np.float32(1e-6))
    # Bands that were exposed at other moments have ghosts which the misfit does not show.
    usual = _USUAL * np.sqrt(convolve(detail**2 * still, WIDE) / weights)
    return detail - left + moved * (left - left.clip(-usual, usual))


def _known(tile: Pair, operators: Operators) -> Mask:
    """The valid coarse pixels, less those that see much ground which the fine image lacks."""
    known = tile.coarse_valid & (operators.unseen(tile.fine_valid) < _MOST_UNSEEN)
    return known if known.any() else tile.coarse_valid


def _filled(image: Array, known: Mask) -> Array:
    """In most tiles only a frame of pixels is unknown, for which repeating the next will do."""
    rows, cols = (np.flatnonzero(known.any(axis))[[0, -1]] for axis in (1, 0))
    if not known[rows[0] : rows[1] + 1, cols[0] : cols[1] + 1].all():
        return fill_gaps(image, known)
    image[:, : rows[0]], image[:, rows[1] + 1 :] = image[:, rows[0], None], image[:, rows[1], None]
    image[..., : cols[0]], image[..., cols[1] + 1 :] = image[..., [cols[0]]], image[..., [cols[1]]]
    return image
