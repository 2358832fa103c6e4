"""What is known of a band besides its pixels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Band:
    """One band's metadata.

    Attributes
    ----------
    name : str or None
    wavelength, fwhm : float or None
        Centre and full width at half maximum, in nanometres.
    good : bool
        False where the file flags the band as bad (ENVI's ``bbl``).
    scale, offset : float
        The physical value is ``scale·pixel + offset``. Carried to the output, never applied.
    unit : str or None
    """

    name: str | None = None
    wavelength: float | None = None
    fwhm: float | None = None
    good: bool = True
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None
