"""A field of shifts, by Lucas-Kanade steps on the misfit between the images' detail.

The misfit is the downsampled fine image less its regression on the coarse one. The fine image is
the one that is sampled again at each step, and gives the gradients, since it does not alias.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from bandfuse.calibration.detail import BINOMIAL, gaussian, high_pass, regress
from bandfuse.calibration.misfit import student_weights
from bandfuse.calibration.registration.band_resampling import Downsampler, at_field
from bandfuse.calibration.registration.lucas_kanade import CellSums
from bandfuse.calibration.registration.shrinkage import LEAST_GAIN, shrinkage
from bandfuse.calibration.registration.stacks import BLOCK, whitening
from bandfuse.kernels.banded import convolve
from bandfuse.model.alignment import Alignment
from bandfuse.model.arrays import Array
from bandfuse.model.grid import RowCol
from bandfuse.model.pair import Pair
from bandfuse.model.shift_field import ShiftField
from bandfuse.model.simulation import respond

REACH = 4
"""The coarse pixels, at most, to which a field is followed."""

_DETAIL = gaussian(2)  # below this scale a shift shows, and haze does not
_STEPS = 8
_SETTLED = 0.01  # coarse pixels, RMS


@dataclass(frozen=True, eq=False)
class Tracker:
    """All that is needed to follow the field in any part of a scene.

    Attributes
    ----------
    alignment : Alignment
    coarse_axes, fine_axes : arrays (band, channel)
    regression : array (coarse channel, fine channel)
    whitening : array (fine channel, fine channel)
        Gives the usual misfit unit variance.
    window : float
        The standard deviation of the Gaussian within which the shift is pooled, in coarse pixels.
    """

    alignment: Alignment
    coarse_axes: Array
    fine_axes: Array
    regression: Array
    whitening: Array
    window: float

    def follow(self, pair: Pair, cell: int) -> CellSums:
        """A patch's misfit, linearised about the field that the patch itself asks for."""
        ground = _Patches([pair], self, cell)
        for _ in range(_STEPS):
            misfit = ground.misfit(self)
            if ground.settles(misfit, max(self.window, cell / 2)):
                break
        return misfit


def fit_tracker(pairs: Sequence[Pair], alignment: Alignment, cell: int) -> Tracker | None:
    """From patches of one coarse shape. None unless a field on such cells is worth correcting."""
    masks = np.stack([alignment.comparable(pair) for pair in pairs])
    if masks.sum() < BLOCK**2 or min(masks.shape[1:]) < 2 * REACH:
        return None
    coarse = high_pass(np.stack([pair.coarse for pair in pairs], 1), _DETAIL)
    fine = high_pass(np.stack([alignment.sampling(pair)(pair.fine) for pair in pairs], 1), _DETAIL)
    axes = whitening(coarse[:, masks]), whitening(fine[:, masks])
    tracker = Tracker(alignment, *axes, np.empty(0), np.empty(0), 0)
    ground = _Patches(pairs, tracker, min(max(cell, 2), BLOCK // 2))
    for _ in range(_STEPS):
        tracker = ground.refitted(tracker)
        misfit = ground.misfit(tracker)
        window, gain = misfit.best_window(cell)
        # The first steps show only a small part of what large shifts will gain.
        if gain < LEAST_GAIN / 2 or ground.settles(misfit, window):
            break
    is_worth = gain >= LEAST_GAIN and shrinkage(misfit.size(misfit.solved(window)))
    return replace(tracker, window=window) if is_worth else None


def supported_field(misfit: CellSums, ratio: RowCol) -> Array | None:
    """The (2, patch, row, col) shifts of the cells in fine pixels, if they are worth correcting."""
    window, gain = misfit.best_window(misfit.cell)
    if gain < LEAST_GAIN:
        return None
    share = shrinkage(misfit.size(field := misfit.solved(window)))
    return share * field * np.reshape(ratio, (2, 1, 1, 1)) if share else None


class _Patches:
    """Patches, and the field that has been found in them so far."""

    def __init__(self, pairs: Sequence[Pair], tracker: Tracker, cell: int) -> None:
        shift, blur = tracker.alignment.shift, tracker.alignment.blur
        coarse = np.stack([pair.coarse for pair in pairs], 1)
        self.coarse = high_pass(respond(coarse, tracker.coarse_axes), _DETAIL)
        self.masks = np.stack([tracker.alignment.comparable(pair) for pair in pairs])
        self.oversampled = []
        for pair in pairs:
            fine, geometry = respond(pair.fine, tracker.fine_axes), pair.geometry.shifted(shift)
            image = Downsampler(fine, geometry, blur, pair.coarse_shape, REACH).oversampled
            self.oversampled.append(np.concatenate([image, *np.gradient(2 * image, axis=(1, 2))]))
        rows, cols = (-(-size // cell) for size in self.masks.shape[1:])
        self.cell, self.field = cell, np.zeros((2, len(pairs), rows, cols), np.float32)
        self._look()

    def refitted(self, tracker: Tracker) -> Tracker:
        """With the regression that suits the present field."""
        coarse, seen = (x[:, self.masks].astype(float) for x in (self.coarse, self.seen))
        regression = regress(seen, coarse, 1e-6)
        axes = whitening(seen - regression.T @ coarse)
        return replace(tracker, regression=regression, whitening=axes)

    def misfit(self, tracker: Tracker) -> CellSums:
        left = respond(self.coarse, tracker.regression) - self.seen
        left, down, right = (respond(x, tracker.whitening) for x in (left, self.down, self.right))
        # By its own misfit alone, a pixel that happens to fit would hold the field back.
        weights = self.masks * student_weights(convolve(np.square(left).mean(0), BINOMIAL), 1)
        factors = combinations_with_replacement((left, down, right), 2)
        terms = np.stack([(a * b).sum(0) * weights for a, b in factors])
        return CellSums(self._by_cell(terms), self.cell).about(-self.field)

    def settles(self, misfit: CellSums, window: float) -> bool:
        """Take the field that the misfit asks for, and say whether that was hardly a change."""
        before, self.field = self.field, misfit.solved(window).clip(-REACH, REACH)
        if misfit.size(self.field - before) < _SETTLED:
            return True
        self._look()
        return False

    def _look(self) -> None:
        """Sample the fine image and its gradients under the field."""
        rows, cols = ((np.arange(n) + 0.5) / self.cell - 0.5 for n in self.masks.shape[1:])
        fields = (ShiftField(1, field).at(rows, cols) for field in self.field.swapaxes(0, 1))
        views = high_pass(np.stack(list(map(at_field, self.oversampled, fields)), 1), _DETAIL)
        self.seen, self.down, self.right = np.split(views, 3)

    def _by_cell(self, stack: Array) -> Array:
        rows, cols = (
            (np.arange(n) // self.cell == np.arange(-(-n // self.cell))[:, None]).astype(np.float32)
            for n in stack.shape[2:]
        )
        return rows @ stack @ cols.T
