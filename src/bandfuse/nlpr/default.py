"""Fitting the default method: each stage learns from what the one before leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bandfuse.calibration.alignment import LEAST_PAIRS, Alignment, align, usable
from bandfuse.calibration.components import Components, find_components
from bandfuse.calibration.detail import Neighbours
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.gaps import fill_gaps
from bandfuse.model.method import Method
from bandfuse.model.pair import Pair, Sample
from bandfuse.model.sensor import SensorModel
from bandfuse.model.simulation import respond
from bandfuse.nlpr import pilot, sharpness, weights
from bandfuse.nlpr.agreement import Veto, local_contrast, model_error
from bandfuse.nlpr.fitted import Nlpr, Solver
from bandfuse.nlpr.guide import fit_guide
from bandfuse.nlpr.operators import Operators
from bandfuse.nlpr.remainder import fit_remainder
from bandfuse.nlpr.residual import Residual, fit_residual
from bandfuse.nlpr.settings import Settings

_UNSOLVED_SHARE = 0.04  # of a band's residual, on average, left to the linear estimate
_MOST_ITERATIONS = 10
_SETTLED = 0.3  # of the first iteration's change


@dataclass(frozen=True, eq=False)
class _Patch:
    """A patch of the sample, with its coarse image as components and its fine one as the guide."""

    pair: Pair
    operators: Operators
    usable: Mask


def fit(sample: Sample, sensor: SensorModel, settings: Settings) -> Nlpr:
    components = find_components(sample, sensor.coarse_noise)
    guide = fit_guide(sample, sensor.fine_noise)
    if settings.denoise is not None:
        guide = replace(guide, denoise=settings.denoise)
    sample_components = [replace(pair, coarse=components.of(pair.coarse)) for pair in sample]
    sharpen, alignment = _choose_sharpness(
        [replace(pair, fine=guide.whitened(pair.fine)) for pair in sample_components],
        sensor,
        settings.sharpen,
    )
    guide = replace(guide, sharpen=sharpen)
    patches = [
        _Patch(replace(pair, fine=guide(pair.fine)), Operators.of(pair, alignment), mask)
        for pair, mask in zip(sample_components, usable(sample, alignment), strict=True)
    ]

    coarse, masks = [p.pair.coarse for p in patches], [p.usable for p in patches]
    count = pilot.feature_count(len(coarse[0]), len(sensor.fine_noise))
    features = pilot.Features.fit(coarse, masks, components.of(_darkest(sample))[:count, 0, 0])
    maps = [features(image) for image in coarse]
    reduced = [p.operators.reduce(p.pair.fine) for p in patches]
    veto = Veto.fit(coarse, reduced, masks)
    reduced = [veto(p.pair.fine, p.pair.coarse, p.pair.coarse_valid, p.operators) for p in patches]
    gains = pilot.fit_gains(coarse, reduced, maps, masks, settings.adaptive)
    if "response" in sensor.given:
        gains = pilot.obeying(gains, components.synthesis @ sensor.response @ guide.axes)

    residuals = [_residual(patch, gains, c) for patch, c in zip(patches, maps, strict=True)]
    neighbours = Neighbours(masks)
    detail = neighbours.differences(coarse)
    fine_noise = alignment.sampling(sample[0]).noise_in_differences
    error = model_error(detail, neighbours.differences(reduced), fine_noise)
    residual = fit_residual(residuals, masks, detail, error, alignment.blur, sensor.ratio)
    solver = _fit_solver(patches, residuals, residual, components, settings)
    return Nlpr(
        replace(settings, iterations=solver.iterations, denoise=guide.denoise, sharpen=sharpen),
        alignment,
        max(sensor.ratio),
        components,
        guide,
        veto,
        features,
        gains,
        residual,
        solver,
        fit_remainder(sample, components, patches[0].operators),
    )


METHOD = Method(fit, Settings())


def _choose_sharpness(
    sample: Sample, sensor: SensorModel, sharpen: float | None
) -> tuple[float, Alignment]:
    """How much to sharpen the guide, and the blur that relates the result to the coarse image."""
    alignment, given = Alignment(sensor.shift, sensor.blur), "blur" in sensor.given
    if sharpen is None:
        sharpen = _measure_sharpness(sample, alignment, given)
    if given or not sharpen or any(blur.taps for blur in sensor.blur):
        return sharpen, alignment
    rows, cols = (sharpness.widened(blur, sharpen) for blur in sensor.blur)
    return sharpen, replace(alignment, blur=(rows, cols))


def _measure_sharpness(sample: Sample, alignment: Alignment, given: bool) -> float:
    neighbours = Neighbours(usable(sample, alignment))
    reduced = [Operators.of(pair, alignment).reduce(pair.fine) for pair in sample]
    if len(neighbours) < LEAST_PAIRS:
        return 0.0
    sure = sharpness.different_optics(
        neighbours.differences(pair.coarse for pair in sample),
        neighbours.differences(reduced),
        neighbours.means(map(local_contrast, reduced))[0],
    )
    measured, known = (align(sample).blur, alignment.blur) if given else (alignment.blur, None)
    excess = sure * sharpness.excess_blur(measured, sample[0].geometry.mean_ratio, known)
    return sharpness.within_reason(excess, [p.fine for p in sample], [p.fine_valid for p in sample])


def _darkest(sample: Sample) -> Array:
    """A spectrum of each band's darkest value but for outliers, as a (band, 1, 1) image."""
    pixels = np.concatenate([pair.coarse[:, pair.coarse_valid] for pair in sample], 1)
    rank = pixels.shape[1] // 2000
    return np.partition(pixels, rank, axis=1)[:, rank, None, None]


def _residual(patch: _Patch, gains: Array, features: Array) -> Array:
    pair, operators = patch.pair, patch.operators
    predicted = operators.reduce(
        pilot.predict(gains, pair.fine, operators.reduce(pair.fine), features, operators)
    )
    return fill_gaps(pair.coarse - predicted, pair.coarse_valid)


def _fit_solver(
    patches: Sequence[_Patch],
    residuals: Sequence[Array],
    model: Residual,
    components: Components,
    settings: Settings,
) -> Solver:
    """Choose the channels and the scales, then iterate on one patch until it no longer pays."""
    energy = np.square(np.linalg.solve(model.axes, components.synthesis))
    covered = (energy.cumsum(0) / energy.sum(0)).mean(1)
    solved = int(np.argmax(covered >= 1 - _UNSOLVED_SHARE)) + 1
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
        model.caution,
        settings.smoothing,
        _MOST_ITERATIONS,
    )
    if settings.iterations is not None:
        return replace(solver, iterations=settings.iterations)
    busiest = int(np.argmax(unlike))
    patch, target = patches[busiest], channels[busiest][:solved]
    _, changes = solver(patch.pair, patch.operators, patch.pair.fine, target, starts[busiest])
    settled = [n for n, change in enumerate(changes, 1) if change <= _SETTLED * changes[0]]
    return replace(solver, iterations=min(settled, default=_MOST_ITERATIONS))


def _activity(pair: Pair, start: Array) -> tuple[float, float]:
    """The mean dissimilarity, and the mean squared difference between neighbours."""
    valid = pair.valid()
    count = max(np.count_nonzero(valid), 1)
    unlike = weights.dissimilarity(pair.fine, start).mean(0)
    squares = np.square(np.diff(start, axis=1)).sum(0)
    return unlike.sum(where=valid) / count, squares.sum(where=valid[1:]) / count
