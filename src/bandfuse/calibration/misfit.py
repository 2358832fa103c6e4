"""The observation model: how far the two images disagree, and where.

Some mix of the fine bands, downsampled, should equal a mix of the coarse bands. The misfit between
the best such mixes has three parts:

- sensor noise, which is the same everywhere;
- model error from resampling, relief and aliasing, which grows with the local structure tensor;
- outliers. A compact one is a thing that moved, and a wide one is a cloud or changed ground.

Images are (channel, row, col) on the coarse grid, with unit noise in each coarse channel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bandfuse.calibration.detail import (
    BINOMIAL,
    NARROW,
    Neighbours,
    canonical_mixes,
    gaussian,
    high_pass,
    pooled,
    regress,
    surroundings,
)
from bandfuse.kernels.banded import convolve
from bandfuse.kernels.rows import planes
from bandfuse.kernels.stencils import slopes_and_detail
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.simulation import respond

WIDE = gaussian(2.5)
"""The window within which the misfit's scale is taken to be constant."""

_AREA = gaussian(4)
_FREEDOM = 4  # of Student's t
_ROUNDS = 8  # of reweighted least squares
_GROSS = 10  # times the expected squared misfit
_DISAGREE = 0.2  # the misfit over the fine image's detail, from which that detail is doubted
_CORE = 0.7  # the share of an area that disagrees in the core of other ground
_SPOT = 6  # times the misfit around it, and the inverse of what may be an odd colour
_FINEST = 1.25  # the weight of the finest detail in the structure tensor


def student_weights(squares: Array, scale: Array | float) -> Array:
    """The weight of each squared misfit under Student's t with this squared scale, up to one."""
    return 1 / (1 + squares / (_FREEDOM * scale + 1e-30))


def structure(image: Array) -> Array:
    """The (3, channel, row, col) terms whose outer products, smoothed, are the structure tensor.

    They are the two slopes, which a local shift adds to the image, and the finest detail, which
    aliasing and a local blur add.
    """
    terms = planes(3, *image.shape)
    slopes_and_detail(np.ascontiguousarray(image, np.float32), 1 / 4, _FINEST, terms)
    return terms


@dataclass(frozen=True, eq=False)
class Misfit:
    """The misfit `coarse_mixᵀ·coarse − fine_mixᵀ·fine`, and its usual size.

    Attributes
    ----------
    coarse_mix, fine_mix : arrays (channel, 1)
    unshared : float
        The share of the mix's broad detail that only one sensor sees.
    noise : float
        The misfit's variance on flat ground.
    visible : float
        The mix's detail over that of all the coarse channels.
    usual : float
        The misfit's share of the finest detail of both mixes, model error included.
    """

    coarse_mix: Array
    fine_mix: Array
    unshared: float
    noise: float
    visible: float = 1.0
    usual: float = 0.0

    @classmethod
    def fit(
        cls, coarse: Sequence[Array], fine: Sequence[Array], weights: Sequence[Array]
    ) -> Misfit:
        """From the broad detail of patches of both images, which model error hardly touches."""
        neighbours = Neighbours(weights)
        y, u = (
            neighbours.roots * neighbours.differences(convolve(p, BINOMIAL) for p in x)
            for x in (coarse, fine)
        )
        both, student = np.vstack([y, u]), np.ones(len(neighbours))
        for _ in range(_ROUNDS):
            coarse_mix, fine_mix = canonical_mixes(both * student @ both.T, len(y))
            squares = np.square(np.r_[coarse_mix, -fine_mix].T @ both)[0]
            student = student_weights(squares, 2 * np.mean(squares * student))
        mixed, roots = fine_mix.T @ u, np.sqrt(student)
        unshared = float(squares @ student / (np.square(mixed * roots).sum() + 1e-30))
        visible = float(np.square(mixed).sum() / (np.square(y).sum() + 1e-30))
        own, seen = (
            neighbours.roots * roots * neighbours.differences(high_pass(respond(p, mix)) for p in x)
            for x, mix in ((coarse, coarse_mix), (fine, fine_mix))
        )
        usual = float(np.square(own - seen).sum() / (np.square([own, seen]).sum() + 1e-30))
        noise = float(np.square(coarse_mix).sum())
        return cls(coarse_mix, fine_mix, unshared, noise, visible, usual)

    def __call__(self, coarse: Array, fine: Array) -> Array:
        """The misfit as a (1, row, col) image."""
        return respond(coarse, self.coarse_mix) - respond(fine, self.fine_mix)

    def outliers(self, coarse: Array, fine: Array, known: Mask) -> tuple[Array, Array]:
        """From 0 to 1, how surely each pixel shows a thing that moved, and how surely other ground.

        Both have a misfit that is a large share of the contrast there. Other ground, as under a
        cloud or in a changed field, has it over a wide area.
        """
        mixes = np.concatenate([respond(coarse, self.coarse_mix), respond(fine, self.fine_mix)])
        squares, own, seen = _powers(mixes, known, BINOMIAL)
        allowed = _DISAGREE * seen + _FREEDOM * self.usual * (own + seen) + self.noise + 1e-30
        changed = (convolve(squares, NARROW) / convolve(allowed, NARROW) - 1).clip(0, 1)
        # A soft morphological opening.
        core = (convolve(changed, _AREA) - _CORE).clip(0) if changed.any() else changed
        wide = (_GROSS**2 * convolve(core, _AREA)).clip(0, 1) if core.any() else core
        return self._moved(coarse, mixes, known) * (1 - wide), changed * wide

    def _moved(self, coarse: Array, mixes: Array, known: Mask) -> Array:
        """A spot whose misfit stands out from the geometric mean of the misfit around it.

        One that only the coarse image shows is a ghost only if the thing itself is near, in the
        fine image. Otherwise it was measured, as a fire is, and stays. So does one whose contrast
        lies nearly all in bands that the mix leaves out.
        """
        squares, own, seen = _powers(mixes, known, WIDE)
        around = np.exp(convolve(np.log(squares + np.float32(self.noise + 1e-30)), WIDE))
        odd = (1 / _SPOT + _SPOT * self.unshared) / 2
        spots = (squares / (_SPOT * around + odd * (own + seen)) - 1).clip(0, 1)
        if not spots.any():
            return spots
        near = surroundings(spots, len(_AREA) // 2)
        found, squares, is_fine = spots[near], squares[near], seen[near] > own[near]
        contrast = convolve(np.square(high_pass(coarse[near], WIDE)).sum(0, keepdims=True), NARROW)
        found *= (_SPOT**2 * squares / (self.visible * contrast + np.float32(1e-30)) - 1).clip(0, 1)
        things, both = convolve(np.concatenate([is_fine * squares, squares]) * found, _AREA)
        spots[near] = found * (2 * _GROSS * things / (both + np.float32(1e-30)) - 1).clip(0, 1)
        # The blur spreads a thing over the pixels around its peak.
        return convolve(spots, (1, 1, 1)).clip(0, 1)

    def model_error(
        self, coarse: Sequence[Array], fine: Sequence[Array], masks: Sequence[Mask]
    ) -> float:
        """The variance of the model error, as a share of the structure tensor.

        It is the part of the finest misfit that grows with the tensor, less the part that light
        which only one sensor sees would give. That light is no error of the coarse image, and
        its share is about twice as large in the finest detail as in the broad.
        """
        mixes = [respond(image, self.coarse_mix) for image in coarse]
        misfits = list(map(self, coarse, fine))
        misfit, detail = (
            np.square(pooled((high_pass(x, NARROW) for x in images), masks)[0])
            for images in (misfits, mixes)
        )
        # Noise that is in both the misfit and the tensor would pass for error: regress it out.
        share = float(min(self.noise * _white_gain() / (misfit.mean() + 1e-30), 1))
        terms = (structure(mix - share * left) for mix, left in zip(mixes, misfits, strict=True))
        tensor = pooled((convolve(np.square(x).sum(0), NARROW) for x in terms), masks)[0]
        unshared = 2 * self.unshared * detail.sum() / (tensor.sum() + 1e-30)
        return float(np.clip((_growth(misfit, tensor) - unshared) / _white_gain(), 0, 1))


def _powers(mixes: Array, known: Mask, taps: Sequence[float]) -> Array:
    """The local power of the misfit's detail and of both mixes', as three (1, row, col) images."""
    own, seen = high_pass(mixes, taps)
    return convolve(np.square([(own - seen) * known, own, seen]), NARROW)[:, None]


def _white_gain() -> float:
    """The share of white noise's power that `high_pass(image, NARROW)` keeps."""
    blur = np.outer(NARROW, NARROW)
    return float(1 - 2 * blur.max() + np.square(blur).sum())


def _growth(squares: Array, tensor: Array) -> float:
    """The slope b of `variance = a + b·tensor`, by maximum likelihood with gross values capped."""
    size, scale = squares.mean() + 1e-30, tensor.mean() + 1e-30
    terms, fitted = np.stack([np.ones_like(tensor), tensor / scale]), np.ones(2)
    for _ in range(_ROUNDS):
        variance = fitted @ terms
        capped = np.minimum(squares / size, 2 * _GROSS * variance)
        fitted = regress(capped[None] / variance, terms / variance, 1e-6)[:, 0].clip(1e-6)
    return float(fitted[1] * size / scale)
