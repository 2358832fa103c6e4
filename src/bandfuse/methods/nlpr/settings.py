"""The default method's settings."""

from __future__ import annotations

from dataclasses import dataclass

from bandfuse.model.settings import require

_RANGES = {"smoothing": (0.01, 100), "iterations": (0, 200), "sharpen": (-1, 1)}


@dataclass(frozen=True)
class Settings:
    """The keys of ``--set``. Those that are None are chosen from the scene.

    Attributes
    ----------
    smoothing : float
        The weight of the regulariser. At 1 it follows the measured signal and noise.
    iterations : int or None
        Of the solver. With 0 the result is the linear estimate. A flat tile takes at most 2.
    denoise : bool or None
        Whether the fine image is denoised.
    sharpen : float or None
        The variance of the fine image's blur to undo, in square fine pixels. Negative softens, and
        0 keeps the fine image's own sharpness.
    adaptive : bool
        Whether the gains may follow the local spectrum.
    consistent : bool
        Whether the result's mean over each coarse pixel is made that pixel, as it was given.
    """

    smoothing: float = 1.0
    iterations: int | None = None
    denoise: bool | None = None
    sharpen: float | None = None
    adaptive: bool = True
    consistent: bool = False

    def __post_init__(self) -> None:
        for key, (least, most) in _RANGES.items():
            value = getattr(self, key)
            require(self, key, value is None or least <= value <= most, f"{least} to {most}")
