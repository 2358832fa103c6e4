"""Fitting the default method: each stage learns from what the one before leaves.

docs/method.md gives the equations.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bandfuse.calibration.components import find_components
from bandfuse.calibration.detail import Neighbours, regress
from bandfuse.calibration.misfit import Misfit
from bandfuse.calibration.registration.stacks import trimmed
from bandfuse.calibration.weights import usable
from bandfuse.kernels.operators import Operators
from bandfuse.methods.nlpr import injection, sharpness
from bandfuse.methods.nlpr.fitted import Nlpr
from bandfuse.methods.nlpr.gains import constrain, fit_gains, towards_shading
from bandfuse.methods.nlpr.guide import Guide, fit_guide
from bandfuse.methods.nlpr.model_error import ErrorCovariance, ErrorFilter
from bandfuse.methods.nlpr.prediction import Predictor
from bandfuse.methods.nlpr.rare_colours import RareColours
from bandfuse.methods.nlpr.remainder import fit_remainder
from bandfuse.methods.nlpr.residual import fit_residual
from bandfuse.methods.nlpr.settings import Settings
from bandfuse.methods.nlpr.solver import fit_solver
from bandfuse.methods.nlpr.spectrum import Spectrum
from bandfuse.methods.nlpr.transfer import Transfer
from bandfuse.model.alignment import Alignment
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.method import Method
from bandfuse.model.pair import Pair, Sample
from bandfuse.model.sensor import SensorModel
from bandfuse.model.simulation import respond

_UNSOLVED_SHARE = 0.06  # of the recoverable signal, which is left to the linear estimate
_ERROR_LEFT = 0.35  # the share of the model error that its posterior mean leaves, as white noise
_PIXELS = 40_000  # coarse ones
_CLEAN = 0.05  # the noise's share of a guide channel, up to which a given response binds it
_WEAK = 0.167  # the unshared share at which the guide is blurred by a pixel


def fit(sample: Sample, sensor: SensorModel, settings: Settings) -> Nlpr:
    components, darkest = find_components(sample, sensor.coarse_noise), _darkest(sample)
    chosen = _enough(sample)
    pairs = [replace(pair, coarse=components.of(pair.coarse)) for pair in chosen]
    masks = usable(pairs, sensor)
    guide, alignment, misfit = _fit_guide(pairs, masks, sensor, settings)
    patches = _Patches([replace(pair, fine=guide(pair.fine)) for pair in pairs], masks, alignment)
    # Sharpening the guide may remove model error, but what denoising it adds is none.
    measured = misfit.model_error(patches.coarse, patches.downsampled, masks)
    # Where the images share little, model error cannot be told from the rest, and is presumed.
    measured = min(measured, sensor.model_error) + _weakness(misfit)
    error = ErrorCovariance.fit(patches.coarse, masks, components, measured)

    dark, response = components.of(darkest)[:, 0, 0], components.synthesis @ sensor.response
    # Shading is a prior for the gains of a PAN alone.
    unexplained = _unexplained(chosen, masks, sensor) if len(guide.level) == 1 else 0
    predictor = patches.fit_predictor(misfit, dark, bool(error), settings.adaptive, unexplained)
    if "response" in sensor.given:
        clean = np.eye(len(guide.level))[:, guide.noisiness < _CLEAN]
        seen = response @ guide.axes @ clean
        predictor = replace(predictor, gains=constrain(predictor.gains, seen, clean, seen.T))

    spectrum, identity = Spectrum(alignment.blur, sensor.ratio), np.eye(len(dark))
    residuals = cleaned = [predictor(*patch, identity).residual for patch in patches]
    left, error_filter, rare_colours, is_linear = None, None, None, settings.iterations == 0
    if error:
        left = _ERROR_LEFT * error.mean
        error_filter = ErrorFilter.fit(residuals, masks, error, spectrum, is_linear)
        errors = (error_filter(*x, identity) for x in zip(residuals, patches.coarse, strict=True))
        cleaned = list(map(np.subtract, residuals, errors))
    residual, importance = fit_residual(cleaned, masks, left, spectrum).by_importance(
        components.synthesis
    )
    linear = [residual.filtered(respond(image, residual.axes)) for image in cleaned]
    if error and not is_linear:
        seen = response @ guide.axes @ predictor.gains[0]
        unseen = (identity - seen) @ patches.without_mix(misfit.coarse_mix)
        rare_colours = patches.fit_rare_colours(residuals, linear, unseen, residual.axes)

    solved = int(np.argmax(importance.cumsum() >= 1 - _UNSOLVED_SHARE)) + 1
    solved *= not is_linear
    estimates = (
        (pair.fine, operators.upsample(image[:solved]), pair.valid())
        for (pair, operators), image in zip(patches, linear, strict=True)
    )
    solver = fit_solver(estimates, residual.noise[:solved], sample[0].geometry.mean_ratio, settings)
    return Nlpr(
        settings=replace(
            settings, iterations=solver.iterations, denoise=guide.denoise, sharpen=guide.sharpen
        ),
        alignment=alignment,
        ratio=max(sensor.ratio),
        components=components,
        guide=guide,
        predictor=predictor,
        error_filter=error_filter,
        residual=residual,
        rare_colours=rare_colours,
        solver=solver,
        remainder=fit_remainder(sample, components, patches.operators[0]),
        positive=darkest[:, 0, 0] >= 0,
        support=sensor.support,
    )


_PRESETS = {"fast": Settings(iterations=0), "consistent": Settings(consistent=True)}
METHOD = Method(fit, Settings(), _PRESETS, Nlpr.with_uncertainty)


def _enough(sample: Sample) -> Sample:
    """At a low ratio a large scene's patches hold more coarse pixels than the gains need."""
    many = len(sample) > 1 and sum(pair.coarse_valid.size for pair in sample) > _PIXELS
    return trimmed(sample, _PIXELS) if many else sample


def _fit_guide(
    sample: Sample, masks: list[Mask], sensor: SensorModel, settings: Settings
) -> tuple[Guide, Alignment, Misfit]:
    """The guide, and the shift, blur and misfit that relate it to the coarse image."""
    guide = fit_guide(sample, sensor.fine_noise, 0 if settings.denoise else sensor.model_error)
    denoise = guide.denoise if settings.denoise is None else settings.denoise
    whitened = [replace(pair, fine=guide.whitened(pair.fine)) for pair in sample]
    downsampled = [sensor.sampling(pair)(pair.fine) for pair in whitened]
    misfit = Misfit.fit([pair.coarse for pair in sample], downsampled, masks)
    if (sharpen := settings.sharpen) is None:
        # Of a weakly related guide, such as one for a thermal band, the finest detail helps least.
        sharpen = sharpness.measure(whitened, masks, sensor, misfit, guide.fall)
        sharpen = round(max(sharpen - _weakness(misfit), -1), 3) + 0.0
    alignment = Alignment(sensor.shift, sensor.blur)
    if sharpen and "blur" not in sensor.given:
        # The measured blur is relative to the fine image, so it widens as the guide sharpens.
        rows, cols = map(Transfer(sharpen, guide.fall).remaining, sensor.blur)
        alignment = replace(alignment, blur=(rows, cols))
    return replace(guide, denoise=denoise, sharpen=sharpen), alignment, misfit


def _weakness(misfit: Misfit) -> float:
    """Near 0 for a PAN, and about 1 for a weakly related guide, as that of a thermal band is."""
    return (misfit.unshared / _WEAK) ** 3


def _unexplained(sample: Sample, masks: list[Mask], sensor: SensorModel) -> float:
    """The share of the bands' detail that is neither predicted by the guide nor noise."""
    detail = Neighbours(masks).differences(pair.coarse for pair in sample)
    noise = 2 * sensor.coarse_noise**2 / (np.square(detail).mean(1) + 1e-300)
    return min(float((1 - sensor.support - noise).clip(0).mean()), 0.5)


def _darkest(sample: Sample) -> Array:
    """A spectrum of each band's darkest value but for outliers, as a (band, 1, 1) image."""
    pixels = np.concatenate([pair.coarse[:, pair.coarse_valid] for pair in sample], 1)
    rank = pixels.shape[1] // 2000
    return np.partition(pixels, rank, axis=1)[:, rank, None, None]


class _Patches:
    """The sample, with its coarse images as components and its fine ones as guides."""

    def __init__(self, pairs: Sample, masks: list[Mask], alignment: Alignment) -> None:
        self.pairs, self.masks, self.coarse = pairs, masks, [pair.coarse for pair in pairs]
        self.operators = [Operators.of(pair, alignment) for pair in pairs]
        self.downsampled = [operators.downsample(pair.fine) for pair, operators in self]

    def __iter__(self) -> Iterator[tuple[Pair, Operators]]:
        return zip(self.pairs, self.operators, strict=True)

    def fit_predictor(
        self, misfit: Misfit, dark: Array, has_model_error: bool, adaptive: bool, unexplained: float
    ) -> Predictor:
        count = injection.feature_count(len(dark), len(self.downsampled[0]))
        features = injection.Features.fit(self.coarse, self.masks, dark[:count])
        maps = [features(image) for image in self.coarse]
        gains = fit_gains(
            self.coarse, self.downsampled, maps, self.masks, has_model_error, adaptive
        )
        if adaptive and unexplained:
            gains = towards_shading(gains, features.shading(), misfit, unexplained)
        # The mix that both images show gets the guide's own detail. Where they share only a part
        # of it, the regression is shrunk by that part again: it is weaker at the fine scale.
        detail = Neighbours(self.masks).differences(self.downsampled)
        kept = (1 - misfit.unshared) ** 2
        spectrum = (detail @ detail.T @ misfit.fine_mix).T @ gains[0]
        bound = constrain(gains, misfit.coarse_mix, kept * misfit.fine_mix, spectrum)
        # A sliver of a scene may not show that mix at all, and the change would then be huge.
        if np.linalg.norm(bound[0] - gains[0]) < 2 * np.linalg.norm(gains[0]):
            gains = bound
        return Predictor(features, gains, misfit)

    def without_mix(self, mix: Array) -> Array:
        """The projection that takes a (component, 1) mix out of a spectrum, by regression on it."""
        detail = Neighbours(self.masks).differences(self.coarse)
        return np.eye(len(mix)) - mix @ regress(detail, mix.T @ detail)

    def fit_rare_colours(
        self, residuals: list[Array], linear: list[Array], unseen: Array, axes: Array
    ) -> RareColours:
        """`linear` is the Wiener estimate, in the channels of `axes`. The rest is in components."""
        channels = [respond(image, axes) for image in residuals]
        explained = (maps.round_trip(x) for maps, x in zip(self.operators, linear, strict=True))
        leftovers = list(map(np.subtract, channels, explained))
        unseen = np.linalg.solve(axes, unseen @ axes)
        return RareColours.fit(channels, leftovers, self.downsampled, self.masks, unseen)
