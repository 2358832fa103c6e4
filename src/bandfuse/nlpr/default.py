"""Fitting the default method: each stage learns from what the one before leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bandfuse.calibration.alignment import LEAST_PAIRS, Alignment, align, usable
from bandfuse.calibration.components import find_components
from bandfuse.calibration.detail import Neighbours
from bandfuse.model.arrays import Array
from bandfuse.model.gaps import fill_gaps
from bandfuse.model.method import Method
from bandfuse.model.pair import Pair, Sample
from bandfuse.model.sensor import SensorModel
from bandfuse.model.simulation import respond
from bandfuse.nlpr import pilot, sharpness, weights
from bandfuse.nlpr.agreement import Veto, caution
from bandfuse.nlpr.fitted import Nlpr, Solver
from bandfuse.nlpr.guide import Guide, fit_guide
from bandfuse.nlpr.operators import Operators
from bandfuse.nlpr.remainder import fit_remainder
from bandfuse.nlpr.residual import Residual, error_noise, fit_residual
from bandfuse.nlpr.settings import Settings

# Of a band's residual, on average, left to the linear estimate: without and with model error,
# under which the weaker channels gain nothing from the solver.
_UNSOLVED_SHARE = 0.025, 0.3
_MOST_ITERATIONS = 10
_SETTLED = 0.25  # of the first iteration's change


@dataclass(frozen=True, eq=False)
class _Patch:
    """A patch of the sample, with its coarse image as components and its fine one as the guide."""

    pair: Pair
    operators: Operators


def fit(sample: Sample, sensor: SensorModel, settings: Settings) -> Nlpr:
    components = find_components(sample, sensor.coarse_noise)
    pairs = [replace(pair, coarse=components.of(pair.coarse)) for pair in sample]
    guide, alignment = _fit_guide(pairs, sensor, settings)
    patches = [_Patch(replace(p, fine=guide(p.fine)), Operators.of(p, alignment)) for p in pairs]
    coarse, masks = (
        [pair.coarse for pair in pairs],
        usable([patch.pair for patch in patches], alignment),
    )

    noise = alignment.sampling(pairs[0]).noise_in_differences
    veto = Veto.fit(
        coarse, [p.operators.reduce(p.pair.fine) for p in patches], masks, noise, sensor.model_error
    )
    reduced = [veto(p.pair.fine, p.pair.coarse, p.pair.coarse_valid, p.operators) for p in patches]

    count = pilot.feature_count(len(coarse[0]), len(reduced[0]))
    features = pilot.Features.fit(coarse, masks, components.of(_darkest(sample))[:count, 0, 0])
    maps = [features(image) for image in coarse]
    gains = pilot.fit_gains(coarse, reduced, maps, masks, settings.adaptive)
    response = components.synthesis @ sensor.response @ guide.axes
    if "response" in sensor.given:
        gains = pilot.obeying(gains, response, guide.noisiness)
    # A vendor's sharpening of the coarse image inflates the gains, and they would overshoot.
    gains /= max(gains[0, 0] @ response[:, 0], 1) ** caution(sensor.model_error)

    residuals = [_residual(gains, *each) for each in zip(patches, reduced, maps, strict=True)]
    spoilt = error_noise(coarse, residuals, masks, response[:, :1], sensor.model_error)
    residual = fit_residual(
        residuals, masks, spoilt, sensor.model_error, alignment.blur, sensor.ratio
    )
    residual, worth = residual.by_worth(components.synthesis)
    solver = _fit_solver(patches, residuals, residual, worth, caution(sensor.model_error), settings)
    return Nlpr(
        settings=replace(
            settings, iterations=solver.iterations, denoise=guide.denoise, sharpen=guide.sharpen
        ),
        alignment=alignment,
        ratio=max(sensor.ratio),
        components=components,
        guide=guide,
        veto=veto,
        features=features,
        gains=gains,
        residual=residual,
        solver=solver,
        remainder=fit_remainder(sample, components, patches[0].operators),
    )


METHOD = Method(fit, Settings())


def _fit_guide(sample: Sample, sensor: SensorModel, settings: Settings) -> tuple[Guide, Alignment]:
    """The guide, and the shift and blur that relate it to the coarse image."""
    guide = fit_guide(sample, sensor.fine_noise)
    alignment, given = Alignment(sensor.shift, sensor.blur), "blur" in sensor.given
    denoise = guide.denoise if settings.denoise is None else settings.denoise
    if (sharpen := settings.sharpen) is None:
        whitened = [replace(pair, fine=guide.whitened(pair.fine)) for pair in sample]
        sharpen = _measure_sharpness(whitened, alignment, given, guide.noisiness[0])
    if sharpen and not given:
        # The measured blur is relative to the fine image, so it widens as the guide sharpens.
        rows, cols = (sharpness.widened(blur, sharpen) for blur in sensor.blur)
        alignment = replace(alignment, blur=(rows, cols))
    return replace(guide, denoise=denoise, sharpen=sharpen), alignment


def _measure_sharpness(
    sample: Sample, alignment: Alignment, given: bool, noisiness: float
) -> float:
    neighbours = Neighbours(usable(sample, alignment))
    if len(neighbours) < LEAST_PAIRS:
        return 0.0
    coarse = [pair.coarse for pair in sample]
    reduced = [Operators.of(pair, alignment).reduce(pair.fine) for pair in sample]
    overlap = Operators.of(sample[0], alignment).overlap
    sure = sharpness.different_optics(coarse, reduced, neighbours, overlap, noisiness)
    measured, known = (align(sample).blur, alignment.blur) if given else (alignment.blur, None)
    excess = sure * sharpness.excess_blur(measured, sample[0].geometry.mean_ratio, known)
    return sharpness.within_reason(excess, [p.fine for p in sample], [p.fine_valid for p in sample])


def _darkest(sample: Sample) -> Array:
    """A spectrum of each band's darkest value but for outliers, as a (band, 1, 1) image."""
    pixels = np.concatenate([pair.coarse[:, pair.coarse_valid] for pair in sample], 1)
    rank = pixels.shape[1] // 2000
    return np.partition(pixels, rank, axis=1)[:, rank, None, None]


def _residual(gains: Array, patch: _Patch, reduced: Array, features: Array) -> Array:
    pair, operators = patch.pair, patch.operators
    predicted = pilot.predict(gains, pair.fine, reduced, features, operators)
    return fill_gaps(pair.coarse - operators.reduce(predicted), pair.coarse_valid)


def _fit_solver(
    patches: Sequence[_Patch],
    residuals: Sequence[Array],
    model: Residual,
    worth: Array,
    wary: float,
    settings: Settings,
) -> Solver:
    """Choose the channels and the scales, then iterate on one patch until it no longer pays."""
    solved = int(np.argmax(worth.cumsum() >= 1 - np.interp(wary, (0, 1), _UNSOLVED_SHARE))) + 1
    channels = [respond(residual, model.axes) for residual in residuals]
    starts = [
        patch.operators.enlarge(model.filtered(image)[:solved])
        for patch, image in zip(patches, channels, strict=True)
    ]
    unlike, squares = np.transpose(
        [_activity(p.pair, x) for p, x in zip(patches, starts, strict=True)]
    )
    areas = [np.count_nonzero(patch.pair.fine_valid) + 1 for patch in patches]
    solver = Solver(
        model.noise[:solved],
        float(np.average(unlike, weights=areas)) + 1e-12,
        float(np.average(squares, weights=areas)) ** 0.5 + 1e-6,
        wary,
        settings.smoothing,
        _MOST_ITERATIONS,
    )
    if settings.iterations is not None:
        return replace(solver, iterations=settings.iterations)
    busiest = int(np.argmax(unlike))
    patch, target = patches[busiest], channels[busiest]
    changes = solver(patch.pair, patch.operators, patch.pair.fine, target, starts[busiest])
    settled = [n for n, change in enumerate(changes, 1) if change <= _SETTLED * changes[0]]
    return replace(solver, iterations=min(settled, default=_MOST_ITERATIONS))


def _activity(pair: Pair, start: Array) -> tuple[float, float]:
    """The mean dissimilarity, and the mean squared difference between neighbours."""
    valid = pair.valid()
    count = max(np.count_nonzero(valid), 1)
    unlike = weights.dissimilarity(pair.fine, start).mean(0)
    squares = np.square(np.diff(start, axis=1)).mean(0)
    return unlike.sum(where=valid) / count, squares.sum(where=valid[1:]) / count
