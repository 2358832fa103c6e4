"""One coarse-to-fine loop over all that is misregistered in a scene: see docs/registration.md.

Each step measures what is left once the model so far has been taken out, and adds it to the model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bandfuse.calibration.estimate import Given, calibrated
from bandfuse.calibration.registration.band_blurs import supported_gains
from bandfuse.calibration.registration.band_shifts import find_band_shifts
from bandfuse.calibration.registration.channels import Channels
from bandfuse.calibration.registration.displacement import common_shift, find_displacement
from bandfuse.calibration.registration.field_survey import composed, least_cell, survey_field
from bandfuse.calibration.registration.local_shifts import fit_tracker
from bandfuse.calibration.registration.shrinkage import shrinkage
from bandfuse.calibration.registration.source import Source, View, unmeasured
from bandfuse.calibration.registration.stacks import trimmed
from bandfuse.calibration.shift_and_blur import USUAL_GAIN, usual_blur
from bandfuse.calibration.weights import LEAST_PAIRS, agreeing_pixels
from bandfuse.model.alignment import Alignment
from bandfuse.model.arrays import Array
from bandfuse.model.blur import Blur
from bandfuse.model.pair import Sample
from bandfuse.model.sensor import SensorModel

_GEOMETRY = "band_shifts", "band_mtf", "shift_field", "band_fields", "nominal_mtf"


@dataclass(frozen=True, eq=False)
class Calibration:
    """A scene's model, and the weighted sample of the scene as that model co-registers it.

    `whole` is the part of the model's shift that co-registering took out.
    """

    model: SensorModel
    sample: Sample
    unweighted: Sample
    whole: tuple[float, float]

    @property
    def alignment(self) -> Alignment:
        """That of the sample."""
        down, right = np.subtract(self.model.shift, self.whole).tolist()
        return Alignment((down, right), self.model.blur)


def calibrate_scene(source: Source, given: Given) -> Calibration:
    """Whole pixels first, then the field, then each band's blur and shift."""
    model = unmeasured(source, given)
    view = View.of(source, model)
    if not given.has_ground:
        return _calibrated(model, view, given)
    state = _calibrated(*find_displacement(source, model, view, given.delivered), given)
    if np.abs(np.divide(state.model.shift, model.ratio)).max() > 0.5 and _breaks_agreement(
        view.sample, view.alignment, state
    ):
        return _calibrated(model, view, replace(given, has_ground=False))
    for step in _STEPS:
        if found := step(state, source, given):
            # What was found had passed for blur and noise, so all is measured again. Resampling
            # with too wide a blur would confirm it, and a truly wide one hardly aliases.
            blur = _sharp_enough(state.model, given)
            model = replace(state.model, blur=blur, model_error=0, **found)
            better = _calibrated(model, View.of(source, model), given)
            state = (
                state if _breaks_agreement(state.unweighted, state.alignment, better) else better
            )
    return state


def _breaks_agreement(sample: Sample, alignment: Alignment, after: Calibration) -> bool:
    """Under nearly full cloud a step follows the clouds, and misregisters the gaps between them."""
    return agreeing_pixels(sample, alignment, after.unweighted, after.alignment) > LEAST_PAIRS


def calibrate(
    sample: Sample, response: Array | None = None, blur: tuple[Blur, Blur] | None = None
) -> SensorModel:
    """The model of a sample in memory, with one shift and one blur for all of it."""
    near = common_shift(sample, Alignment((0, 0), blur or usual_blur(sample[0].geometry.ratio)))
    return calibrated(sample, Given(response, blur), near)[1]


def _calibrated(model: SensorModel, view: View, given: Given) -> Calibration:
    sample, left = calibrated(view.sample, given, view.alignment.shift)
    whole = np.subtract(model.shift, view.alignment.shift)
    kept = {key: getattr(model, key) for key in _GEOMETRY}
    model = replace(left, shift=tuple((whole + left.shift).tolist()), **kept)
    return Calibration(model, sample, view.sample, tuple(whole))


def _sharp_enough(model: SensorModel, given: Given) -> tuple[Blur, Blur]:
    return model.blur if given.blur or model.mtf >= USUAL_GAIN else usual_blur(model.ratio)


def _field(state: Calibration, source: Source, given: Given) -> dict[str, Any]:
    """The sample says whether the shift varies, and then one pass over the scene says how."""
    # A shift s leaves at least (s/2)² of the detail unexplained, so a close fit has no field.
    if not shrinkage(2 * np.sqrt(1 - state.model.explained.min())):
        return {}
    alignment = replace(state.alignment, blur=_sharp_enough(state.model, given))
    tracker = fit_tracker(trimmed(state.sample), alignment, least_cell(source))
    field = tracker and survey_field(source, state.model, tracker)
    return {"shift_field": composed(state.model.shift_field, field)} if field else {}


def _rest_of_field(state: Calibration, source: Source, given: Given) -> dict[str, Any]:
    """A field of over half a coarse pixel RMS is not found in one pass."""
    field = state.model.shift_field
    return _field(state, source, given) if field and field.rms > min(state.model.ratio) / 2 else {}


def _band_blurs(state: Calibration, _: Source, given: Given) -> dict[str, Any]:
    """As much of the differences between the bands' nominal MTFs as the pair shows."""
    if (
        given.blur
        or len(given.nominal_mtf) < len(state.model.response)
        or not np.ptp(given.nominal_mtf)
    ):
        return {}
    channels = Channels.of(trimmed(state.sample), state.alignment)
    gains = channels and supported_gains(channels, np.array(given.nominal_mtf))
    return {} if gains is None else {"band_mtf": gains}


def _band_shifts(state: Calibration, _: Source, __: Given) -> dict[str, Any]:
    channels, before = Channels.of(trimmed(state.sample), state.alignment), state.model.band_shifts
    whole = partial(Channels.of, trimmed(state.unweighted), state.alignment)
    if not channels or (shifts := find_band_shifts(channels, whole, state.model.ratio)) is None:
        return {}
    return {"band_shifts": shifts if before is None else before + shifts}


_STEPS: tuple[Callable[[Calibration, Source, Given], dict[str, Any]], ...] = (
    _field,
    _rest_of_field,
    _band_shifts,
    _band_blurs,
)
