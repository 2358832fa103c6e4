"""What MAT, HDF5 and NumPy files share: named arrays, of which one is the image."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bandfuse.io.array import ArrayRaster, Axes
from bandfuse.io.wavelengths import in_nanometres, nanometres_per_unit
from bandfuse.model.arrays import Array
from bandfuse.model.bands import Band
from bandfuse.model.errors import BandfuseError

Shapes = Mapping[str, tuple[int, ...]]
"""The shape of each numeric variable, by name."""

_MOST_LISTED = 20


def choose(path: Path, shapes: Shapes, variable: str | None) -> str:
    """The variable that was asked for, by its name or the end of it, or else the only image."""
    images = [key for key, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    if variable is None:
        matches = images
    elif (wanted := variable.strip("/")) in shapes:
        matches = [wanted]
    else:
        matches = [key for key in images if key.endswith(f"/{wanted}")]
    if len(matches) == 1:
        return matches[0]
    if not images:
        raise BandfuseError(f"{path}: it holds no numeric array of two or three axes")
    images.sort(key=lambda key: -np.prod(shapes[key], dtype=float))
    listed = [f"{key} ({'×'.join(map(str, shapes[key]))})" for key in images[:_MOST_LISTED]]
    problem = "it holds several images" if matches else f"it has no {variable!r}, but holds"
    raise BandfuseError(
        f"{path}: {problem}: {', '.join(listed)}{', ...' * (len(images) > _MOST_LISTED)}; "
        f"name one, as in {path}:{images[0]}"
    )


def variable_raster(
    array: Any,
    path: Path,
    variable: str | None,
    axes: Axes,
    shapes: Shapes,
    load: Callable[[str], Array],
) -> ArrayRaster:
    """A raster over a file's array, with the band metadata that the variables beside it hold."""
    name = f"{path}:{variable}" if variable else str(path)
    raster = ArrayRaster.of(array, name, axes=axes)
    count = len(raster.header.bands)

    def vector(length: int, *names: str) -> list[Any]:
        for key, shape in shapes.items():
            if (
                key.rpartition("/")[2].lower() in names
                and max(shape, default=1) == np.prod(shape) == length
            ):
                return np.ravel(load(key)).real.astype(float).tolist()
        return [None] * length

    centres, widths = vector(count, "wavelength", "wavelengths"), vector(count, "fwhm")
    factor = nanometres_per_unit(None, centres)
    bands = tuple(
        Band(None, in_nanometres(centre, factor), in_nanometres(width, factor), flag != 0)
        for centre, width, flag in zip(
            centres, widths, vector(count, "bbl", "good_wavelengths"), strict=True
        )
    )
    header = replace(
        raster.header, bands=bands, nodata=vector(1, "nodata")[0], files=(str(path.absolute()),)
    )
    return replace(raster, header=header)


def noting_axes(raster: ArrayRaster) -> ArrayRaster:
    """Say which order of axes was taken, for a format that has no rule of its own."""
    header = raster.header
    if len(raster.axes) < 3:
        return raster
    note = "{}: read as {} bands of {}×{} pixels; --axes gives another order".format(
        header.name, len(header.bands), *header.grid.shape
    )
    return replace(raster, header=replace(header, notes=(note,)))


@contextmanager
def damage(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into one line. They raise a dozen types."""
    try:
        yield
    except BandfuseError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise BandfuseError(
            f"{path}: cannot be read as {kind}, and may be truncated or damaged ({cause})"
        ) from error


class LoadedArray:
    """A variable that can only be read whole. It pickles as its loader, without the pixels."""

    def __init__(self, load: Callable[[], Array]) -> None:
        self._load, self._array = load, load()
        self.shape, self.dtype = self._array.shape, self._array.dtype

    def __reduce__(self) -> tuple[type[LoadedArray], tuple[Callable[[], Array]]]:
        return LoadedArray, (self._load,)

    def __getitem__(self, slices: tuple[slice, ...]) -> Array:
        return self._array[slices]
