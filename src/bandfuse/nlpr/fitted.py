"""The default method, fitted to a scene: what it does to each tile."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bandfuse.calibration.alignment import Alignment
from bandfuse.calibration.components import Components
from bandfuse.model.arrays import Array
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

_STEP = 0.5  # in units of the inverse of a typical weight
_KNEE = 3.0  # times the RMS difference between neighbours in the first estimate


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves for D, the part of the image that the pilot does not predict.

    Minimises ½‖A·D − residual‖²/noise + λ·Σ_τ Σ_j w_jτ·H(‖D(j+τ) − D(j)‖) from the linear
    estimate. Only the strongest channels are worth it: the others keep that estimate.

    Attributes
    ----------
    noise : array (channel,)
        The variances in the channels that are solved for.
    unlike, slope : float
        The sample's mean patch dissimilarity, and its RMS difference between neighbours.
    """

    noise: Array
    unlike: float
    slope: float
    caution: float
    smoothing: float
    iterations: int

    def __call__(
        self, tile: Pair, operators: Operators, guide: Array, residual: Array, start: Array
    ) -> tuple[Array, tuple[float, ...]]:
        """D, and the change in each iteration as a share of `slope`. Overwrites `start`."""
        knee, step = _KNEE * self.slope, _STEP / self.smoothing
        unlike = weights.dissimilarity(guide, start)
        ties = weights.to_weights(
            unlike, self.unlike, self.smoothing * knee, self.caution, tile.fine_valid
        )
        prox = DataTerm(operators, residual, tile.coarse_valid, self.noise, step)
        image, changes = primal_dual.solve(start, ties, prox, step, self.iterations, knee)
        return image, tuple(change / self.slope for change in changes)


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
        spread = 3 * blur + 2 * self.ratio + self.solver.iterations / 2
        return math.ceil(spread + shift + self.guide.reach)

    @property
    def planes(self) -> int:
        terms, guides, channels = self.gains.shape
        coarse = (2 * len(self.components.mean) + 6 * channels) / self.ratio**2
        fine = max(terms + 2 * guides, 6 * len(self.solver.noise) + 4, channels + 1)
        return math.ceil(guides + channels + fine + coarse)

    def apply(self, tile: Pair, window: Window) -> Fused:
        operators = Operators.of(tile, self.alignment)
        guide, components = self.guide(tile.fine), self.components.of(tile.coarse)
        reduced = self.veto(guide, components, tile.coarse_valid, operators)
        gains = self.gains @ self.residual.axes
        image = pilot.predict(gains, guide, reduced, self.features(components), operators)
        residual = respond(components, self.residual.axes) - operators.reduce(image)
        residual = fill_gaps(residual, tile.coarse_valid)
        linear, solved = self.residual.filtered(residual), len(self.solver.noise)
        start = operators.enlarge(linear[:solved])
        rest, convergence = self.solver(tile, operators, guide, residual[:solved], start)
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
