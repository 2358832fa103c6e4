"""Solving for the residual D under the guided patch regulariser."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bandfuse.kernels.operators import Operators
from bandfuse.methods.nlpr import heavy_ball, weights
from bandfuse.methods.nlpr.data_term import DataTerm
from bandfuse.methods.nlpr.settings import Settings
from bandfuse.model.arrays import Array, Mask

_STRENGTH = 3.5  # of the regulariser on flat ground, in units of the residual's signal
_MOST_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Problem:
    """What the solver needs of one tile.

    Attributes
    ----------
    guide : array (channel, row, col)
    seen : bool array (row, col)
        Where the guide holds data.
    residual : array (channel, coarse row, coarse col)
    known : bool array (coarse row, coarse col)
        Where the residual counts.
    estimate : array (channel, row, col)
        The linear estimate of D, which the solver refines in place.
    """

    operators: Operators
    guide: Array
    seen: Mask
    residual: Array
    known: Mask
    estimate: Array


@dataclass(frozen=True, eq=False)
class Solver:
    """Minimises ½‖A·D − residual‖²/noise + λ·Σ_τ Σ_j w_jτ·(D(j+τ) − D(j))²/(4|τ|²) by channel.

    Attributes
    ----------
    noise : array (channel,)
        Variances.
    mean_dissimilarity : float
        Of the sample's patches.
    smoothing : float
        λ, relative to its usual value.
    """

    noise: Array
    mean_dissimilarity: float
    smoothing: float
    iterations: int

    def __call__(self, problem: Problem) -> tuple[float, ...]:
        """Refine the estimate. Returns how far the multipliers moved in each iteration."""
        if not self.iterations:
            return ()
        image = problem.estimate
        edges = weights.patch_weights(problem.guide, image, self.mean_dissimilarity, problem.seen)
        strength = _STRENGTH * self.smoothing
        # Flat ground, such as a sea, has no edge up to which a change would have to be carried.
        is_flat = edges[:, :-1, 1:-1].min(initial=heavy_ball.FULL) > heavy_ball.FULL / 2
        values = np.zeros(min(self.iterations, 2) if is_flat else self.iterations)
        # Given the weights the channels are independent, and one at a time fits the cache.
        for channel, target, noise in zip(image, problem.residual, self.noise, strict=False):
            slack = float(noise) * strength / heavy_ball.STEP
            prox = DataTerm(problem.operators, target, problem.known, slack)
            values += heavy_ball.solve(channel, edges, prox, len(values))
        return tuple(np.sqrt(values / len(image)).tolist())


def fit_solver(
    estimates: Iterable[tuple[Array, Array, Mask]], noise: Array, ratio: float, settings: Settings
) -> Solver:
    """From each patch's guide, linear estimate and valid pixels.

    An iteration carries a change one pixel on, so enough are taken to cross a coarse pixel.
    """
    sums = [weights.summed_dissimilarity(*patch) for patch in estimates]
    total, count = np.sum(sums, 0)
    iterations = settings.iterations
    if iterations is None:
        iterations = min(round(ratio) + 1, _MOST_ITERATIONS)
    mean = float(total / max(count, 1)) + 1e-12
    return Solver(noise, mean, settings.smoothing, iterations)
