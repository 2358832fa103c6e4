"""The default method, fitted to a scene: what it does to each tile."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bandfuse.calibration.alignment import Alignment
from bandfuse.calibration.components import Components
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.gaps import fill_gaps
from bandfuse.model.grid import Window
from bandfuse.model.method import Fused
from bandfuse.model.pair import Pair
from bandfuse.model.simulation import respond
from bandfuse.nlpr import pilot, primal_dual, weights
from bandfuse.nlpr.agreement import Veto
from bandfuse.nlpr.data_term import DataTerm
from bandfuse.nlpr.guide import Guide
from bandfuse.nlpr.operators import Operators
from bandfuse.nlpr.remainder import Remainder
from bandfuse.nlpr.residual import Residual
from bandfuse.nlpr.settings import Settings

_MOST_UNSEEN = 0.3  # share of a coarse pixel's footprint
_STEP = 0.6  # in units of the inverse of a typical weight
_KNEE = 5.0  # times the RMS difference between neighbours in the first estimate


def known_pixels(tile: Pair, operators: Operators) -> Mask:
    """The valid coarse pixels, less those that mostly see ground which the fine image lacks."""
    if tile.fine_valid.all():
        return tile.coarse_valid
    unseen = operators.reduce((~tile.fine_valid[None]).astype(np.float32))[0]
    known = tile.coarse_valid & (unseen < _MOST_UNSEEN)
    return known if known.any() else tile.coarse_valid


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves for D, the part of the image that the pilot does not predict.

    Minimises ½‖A·D − residual‖²/noise + λ·Σ_τ Σ_j w_jτ·H(D(j+τ) − D(j)) from the linear
    estimate. Only the strongest channels are worth it: the others keep that estimate.

    Attributes
    ----------
    noise : array (channel,)
        The variances in the channels that are solved for.
    unlike, slope : float
        The sample's mean patch dissimilarity, and its RMS difference between neighbours.
    caution : float
        How far model error evens out the weights, from 0 to 1.
    """

    noise: Array
    unlike: float
    slope: float
    caution: float
    smoothing: float
    iterations: int

    def __call__(
        self, tile: Pair, operators: Operators, guide: Array, residual: Array, start: Array
    ) -> tuple[float, ...]:
        """Turn `start` into D, in place. Returns how far the duals moved in each iteration."""
        knee, step = _KNEE * self.slope, _STEP / self.smoothing
        unlike = weights.dissimilarity(guide, start)
        strength = self.smoothing * knee
        ties = weights.to_weights(unlike, self.unlike, strength, self.caution, tile.fine_valid)
        changes = np.zeros(self.iterations)
        # Given the weights the channels are independent, and one at a time fits the cache.
        for k in range(len(start)):
            one = slice(k, k + 1)
            prox = DataTerm(operators, residual[one], tile.coarse_valid, self.noise[one], step)
            changes += primal_dual.solve(start[one], ties, prox, step, self.iterations, knee)
        return tuple((np.sqrt(changes / len(start)) / strength).tolist())


@dataclass(frozen=True, eq=False)
class Nlpr:
    """All that `fit` learnt. The result is pilot + D, in the residual's channels."""

    settings: Settings
    alignment: Alignment
    ratio: float
    components: Components
    guide: Guide
    veto: Veto
    features: pilot.Features
    gains: Array
    residual: Residual
    solver: Solver
    remainder: Remainder | None

    @property
    def halo(self) -> int:
        blur = max(math.sqrt(blur.variance) for blur in self.alignment.blur)
        shift = max(map(abs, self.alignment.shift))
        spread = blur + 4 * self.ratio + self.solver.iterations / 2
        return math.ceil(spread + shift + self.guide.reach)

    @property
    def planes(self) -> int:
        terms, guides, channels = self.gains.shape
        coarse = (2 * len(self.components.mean) + 6 * channels) / self.ratio**2
        fine = max(terms + 2 * guides, len(self.solver.noise) + 9, channels + 1)
        return math.ceil(guides + channels + fine + coarse)

    def apply(self, tile: Pair, window: Window) -> Fused:
        operators = Operators.of(tile, self.alignment)
        guide, components = self.guide(tile.fine), self.components.of(tile.coarse)
        reduced = self.veto(guide, components, tile.coarse_valid, operators)
        gains = self.gains @ self.residual.axes
        image = pilot.predict(gains, guide, reduced, self.features(components), operators)
        residual = respond(components, self.residual.axes) - operators.reduce(image)
        known = known_pixels(tile, operators)
        residual = fill_gaps(residual, known)
        linear, solved = self.residual.filtered(residual), len(self.solver.noise)
        rest = operators.enlarge(linear[:solved])
        convergence = self.solver(
            replace(tile, coarse_valid=known), operators, guide, residual, rest
        )
        image[:solved] += rest
        operators.enlarge.add(linear[solved:], to=image[solved:])

        bands = self._bands(image[:, *window.slices])
        if self.remainder:
            operators.enlarge.onto(window).add(self.remainder.of(tile.coarse), to=bands)
        return Fused(bands, convergence)

    def _bands(self, channels: Array) -> Array:
        # A plane of ones lets one product add the mean too, which saves a pass over every band.
        stack = np.empty((len(channels) + 1, *channels.shape[1:]), np.float32)
        stack[:-1], stack[-1] = channels, 1
        synthesis = np.linalg.solve(self.residual.axes, self.components.synthesis)
        return respond(stack, np.vstack([synthesis, self.components.mean]))
