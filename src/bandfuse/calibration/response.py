"""The spectral response, by regression of the reduced fine image's detail on the coarse image's."""

from __future__ import annotations

import numpy as np

from bandfuse.calibration.components import Components
from bandfuse.calibration.detail import regress
from bandfuse.model.arrays import Array


def estimate_response(coarse: Array, fine: Array, components: Components, noise: Array) -> Array:
    """The (coarse band, fine band) response within the span of the components.

    `coarse` and `fine` are (band, pair) differences between neighbouring coarse pixels.
    """
    analysis = components.analysis
    predictors = analysis.T @ coarse
    power, axes = np.linalg.eigh(predictors @ predictors.T)
    # Noise in the predictors shrinks their coefficients. A difference holds twice a pixel's noise,
    # and only half of that is taken off, since the noise is itself an estimate.
    noise_power = coarse.shape[1] * np.square(noise[:, None] * (analysis @ axes)).sum(0)
    signal = np.maximum(power - noise_power, np.maximum(power / 2, noise_power / 4)) + 1e-300
    return analysis @ (axes / signal) @ axes.T @ predictors @ fine.T


def rescale_response(response: Array, coarse: Array, fine: Array) -> Array:
    """A given response with the gain of each fine band fitted: curves know nothing of units."""
    seen = response.T @ coarse
    return response * [regress(f[None], s[None])[0, 0] for f, s in zip(fine, seen, strict=True)]
