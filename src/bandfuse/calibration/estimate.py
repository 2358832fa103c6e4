"""The sensor model of a pair, from a sample of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bandfuse.calibration.alignment import LEAST_PAIRS, align, usable
from bandfuse.calibration.components import find_components
from bandfuse.calibration.detail import Neighbours, share_left
from bandfuse.calibration.noise import estimate_noise
from bandfuse.calibration.response import estimate_response, rescale_response
from bandfuse.model.arrays import Array
from bandfuse.model.blur import Blur
from bandfuse.model.errors import BandfuseError
from bandfuse.model.pair import Sample
from bandfuse.model.sensor import SensorModel

_POOR_FIT = 0.7  # share of the fine image's detail
_WIDE_SPREAD = 0.5  # fine pixels


def calibrate(
    sample: Sample, response: Array | None = None, blur: tuple[Blur, Blur] | None = None
) -> SensorModel:
    """Measure whatever is not given.

    A given (coarse band, fine band) `response` counts up to a gain and an offset per fine band.
    """
    if not any(pair.valid().any() for pair in sample):
        raise BandfuseError("no pixel holds data in both images; check their nodata values")
    coarse_noise = estimate_noise([p.coarse for p in sample], [p.coarse_valid for p in sample])
    fine_noise = estimate_noise([p.fine for p in sample], [p.fine_valid for p in sample])
    components = find_components(sample, coarse_noise)
    level = sample[0].fine.mean((1, 2), keepdims=True, dtype=float).astype(np.float32)
    unit = fine_noise.astype(np.float32)[:, None, None]
    scaled = [
        replace(p, coarse=components.of(p.coarse), fine=(p.fine - level) / unit) for p in sample
    ]
    alignment = align(scaled, blur)

    masks = usable(sample, alignment)
    neighbours = Neighbours(masks)
    reduced = [alignment.sampling(pair)(pair.fine) * unit for pair in scaled]
    fine = neighbours.differences(reduced)
    coarse = neighbours.differences(pair.coarse for pair in sample)
    if response is None:
        matrix = estimate_response(coarse, fine, components, coarse_noise)
    else:
        matrix = rescale_response(response, coarse, fine)
    gaps = [
        low[:, mask] - matrix.T @ pair.coarse[:, mask]
        for low, pair, mask in zip(reduced, sample, masks, strict=True)
    ]
    power, misfit = (np.square(x).sum(1) + 1e-300 for x in (fine, fine - matrix.T @ coarse))
    if len(neighbours) >= LEAST_PAIRS:
        # The fine image's noise is part of the misfit. What exceeds the misfit was texture.
        passed = len(neighbours) * alignment.sampling(sample[0]).noise_in_differences
        fine_noise = np.clip(1.1 * np.sqrt(misfit / passed), fine_noise / 10, fine_noise)
    return SensorModel(
        ratio=sample[0].geometry.ratio,
        shift=alignment.shift,
        blur=alignment.blur,
        response=matrix,
        offset=np.concatenate(gaps, 1).mean(1) + level.ravel(),
        coarse_noise=coarse_noise,
        fine_noise=fine_noise,
        explained=(1 - misfit / power).clip(0, 1),
        support=1 - share_left(coarse, fine),
        shift_spread=alignment.spread,
        given=frozenset(k for k, v in (("response", response), ("blur", blur)) if v is not None),
    )


def doubts(sensor: SensorModel) -> list[str]:
    """What the user should be warned of, a line each."""
    found = []
    if (explained := float(sensor.explained.mean())) < _POOR_FIT:
        found.append(
            f"the images share only {explained:.0%} of the fine image's detail, so the result is "
            "closer to interpolation; check that they show the same ground at the same time"
        )
    if sensor.shift_spread > _WIDE_SPREAD:
        found.append(
            f"the shift between the images varies by {sensor.shift_spread:.1f} fine pixels over "
            "the scene, and only its mean is corrected; co-register or orthorectify them first"
        )
    return found
