"""From bands to pictures: which three to show, and one stretch for all that is compared."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bandfuse.model.arrays import Array, Mask
from bandfuse.model.bands import Band

_PRIMARIES = ((650, 600, 700), (550, 510, 590), (470, 430, 505))  # nm: ideal, least, most
_NAMED = (("red|r", "green|g", "blue|b"), (r"(sr_)?b0?4", r"(sr_)?b0?3", r"(sr_)?b0?2"))
_TAILS = 0.5  # per cent of the pixels that saturate at each end
_MEDIAN_SHADE, _LEAST_GAMMA = 0.4, 0.5


@dataclass(frozen=True, eq=False)
class Palette:
    """The bands shown as red, green and blue, and their stretch.

    Attributes
    ----------
    bands : list of three int
    true : bool
        Whether their wavelengths are known to be those colours.
    low, high : arrays (3, 1, 1)
        The values shown as black and as white.
    gamma : float
        Keeps the ground visible where clouds or roofs set the white.
    """

    bands: list[int]
    true: bool
    low: Array
    high: Array
    gamma: float

    @classmethod
    def fit(cls, bands: Sequence[Band], pixels: Array, support: Array | None = None) -> Palette:
        """Choose for valid (band, pixel) values. Well supported bands are preferred."""
        true = _true_colour(bands)
        chosen = true or _by_name(bands) or _spread(bands, support)
        low, middle, high = np.percentile(pixels[chosen], [_TAILS, 50, 100 - _TAILS], axis=1)
        high = np.where(high > low, high, low + 1)
        median = float(np.clip(np.mean((middle - low) / (high - low)), 0.01, _MEDIAN_SHADE))
        gamma = max(math.log(_MEDIAN_SHADE) / math.log(median), _LEAST_GAMMA)
        return cls(chosen, bool(true), low[:, None, None], high[:, None, None], gamma)

    def paint(self, shown: Array) -> Array:
        """(row, col, 3) bytes from the (3, row, col) values of `bands`."""
        shade = np.nan_to_num((shown - self.low) / (self.high - self.low)).clip(0, 1)
        return np.moveaxis(np.rint(255 * shade**self.gamma).astype(np.uint8), 0, -1)


def png(picture: Array, valid: Mask | None = None) -> bytes:
    """Encode (row, col, 3) bytes without loss. Invalid pixels are transparent."""
    from PIL import Image

    if valid is not None and not valid.all():
        picture = np.dstack([picture, np.full(valid.shape, 255, np.uint8)]) * valid[..., None]
    file = io.BytesIO()
    Image.fromarray(picture).save(file, "PNG")
    return file.getvalue()


def _true_colour(bands: Sequence[Band]) -> list[int] | None:
    centres = np.array([band.wavelength or 0 for band in bands])
    chosen = []
    for ideal, least, most in _PRIMARIES:
        inside = np.flatnonzero((centres >= least) & (centres <= most))
        if not inside.size:
            return None
        chosen.append(int(inside[np.abs(centres[inside] - ideal).argmin()]))
    return chosen


def _by_name(bands: Sequence[Band]) -> list[int] | None:
    """Bands that are named for the colours, or as on Landsat 8 and Sentinel-2."""
    names = [(band.name or "").strip().lower() for band in bands]
    for patterns in _NAMED:
        found = [[i for i, name in enumerate(names) if re.fullmatch(p, name)] for p in patterns]
        if all(found):
            return [matches[0] for matches in found]
    return None


def _spread(bands: Sequence[Band], support: Array | None) -> list[int]:
    """Three bands from long to short, in the order that sensors with that many usually have."""
    count, known = len(bands), all(band.wavelength for band in bands)
    usual = {3: [0, 1, 2], 4: [2, 1, 0], 8: [4, 2, 1]}
    if not known and count in usual:
        return usual[count]
    order = sorted(range(count), key=lambda i: bands[i].wavelength or 0) if known else range(count)
    good = [i for i in order if support is None or support[i] >= support.max() / 2]
    pool = good if len(good) >= 3 else order
    return [pool[int(len(pool) * place)] for place in (5 / 6, 1 / 2, 1 / 6)]
