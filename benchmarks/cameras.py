"""Drone and thermal cameras, simulated over a flat scene, each band behind a lens of its own.

    python -m benchmarks.cameras BLUE GREEN RED NIR SWIR [--only NAME...] [--seed N]

The five files are bands of one scene, which is mirrored out to the cameras' sizes. The red edge is
the mean of red and near infrared, and SWIR stands for the thermal band. A row gives each band's
RMSE over the middle 70% of each side, over that of interpolating a perfectly registered band.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning
from scipy import ndimage

import bandfuse
from bandfuse.model.arrays import Array
from bandfuse.model.grid import Shape

_FILES = "blue", "green", "red", "nir", "thermal"
_FIVE = "blue", "green", "red", "nir", "red edge"
_MARGIN = 400  # fine pixels of ground around the fine image


@dataclass(frozen=True)
class Imager:
    """Bands of one size. `shift` is the most, in their own pixels, by which each lies off."""

    bands: Sequence[str]
    shape: Shape
    ratio: float
    shift: float = 15


@dataclass(frozen=True)
class Camera:
    """A PAN or a colour photo, and the coarse imagers that share its centre."""

    shape: Shape
    is_photo: bool
    imagers: Sequence[Imager]


CAMERAS = {
    "rededge-p": Camera((2056, 2464), False, [Imager(_FIVE, (1088, 1456), 1.93)]),
    "altum-pt": Camera(
        (3008, 4112),
        False,
        [Imager(_FIVE, (1544, 2064), 2.12), Imager(["thermal"], (256, 320), 13.5, 3)],
    ),
    "mavic-3m": Camera((3956, 5280), True, [Imager(_FIVE[1:], (1944, 2592), 1.7)]),
    "thermal": Camera((3000, 4000), True, [Imager(["thermal"], (512, 640), 5)]),
}


def ground_of(paths: Sequence[Path], shape: Shape) -> dict[str, Array]:
    """Each band, at the first one's resolution, over a fine image of this shape and its margin."""
    ground, sizes = {}, [size + 2 * _MARGIN for size in shape]
    with rasterio.open(paths[0]) as first:
        grid = first.shape
    for name, path in zip(_FILES, paths, strict=True):
        with rasterio.open(path) as file:
            band = file.read(1, out_shape=grid, resampling=Resampling.cubic).astype(np.float32)
        ground[name] = np.pad(band, [(0, n) for n in sizes], "symmetric")[: sizes[0], : sizes[1]]
    return ground | {"red edge": (ground["red"] + ground["nir"]) / 2}


def exposed(blurred: Array, imager: Imager, rng: np.random.Generator | None = None) -> Array:
    """Through a perfect lens, or one with a random scale, rotation, distortion and shift."""
    rows, cols = (np.arange(size) - (size - 1) / 2 for size in imager.shape)
    places = rows[:, None] + 1j * cols
    if rng:
        scale, turn, radial, down, right = rng.uniform(-1, 1, 5)
        places *= 1 + 0.01 * radial * np.abs(places / places[0, 0]) ** 2
        places *= (1 + 0.005 * scale) * np.exp(1j * np.radians(0.4) * turn)
        places += imager.shift * (down + 1j * right)
    places = imager.ratio * places + complex(*np.subtract(blurred.shape, 1)) / 2
    return ndimage.map_coordinates(blurred, [places.real, places.imag], mode="reflect")


def interpolated(band: Array, ratio: float, shape: Shape) -> Array:
    """The central fine pixels of a perfectly registered band."""
    first = (np.subtract(band.shape, 1) - np.subtract(shape, 1) / ratio) / 2
    return ndimage.affine_transform(band, [1 / ratio] * 2, first, shape, mode="reflect")


def middle(image: Array, shape: Shape) -> Array:
    top, left = np.subtract(image.shape[-2:], shape) // 2
    return image[..., top : top + shape[0], left : left + shape[1]]


def save(path: Path, image: Array, **options: object) -> Path:
    count, height, width = image.shape
    size = {"count": count, "height": height, "width": width, "dtype": image.dtype}
    with rasterio.open(path, "w", **size, **options) as file:
        file.write(image)
    return path


def fine_file(ground: dict[str, Array], camera: Camera, folder: Path) -> Path:
    if not camera.is_photo:
        pan = middle(np.mean([ground[name] for name in _FIVE], 0), camera.shape)
        return save(folder / "fine.tif", pan[None].round().astype(np.uint16))
    light = middle(np.stack([ground[name] for name in _FIVE[2::-1]]), camera.shape)
    codes = 255 * (light / np.percentile(light, 99.9)).clip(0, 1) ** (1 / 2.2)
    return save(folder / "fine.jpg", codes.round().astype(np.uint8), quality=95)


def errors(paths: Sequence[Path], camera: Camera, seed: int) -> tuple[dict[str, float], int]:
    """Each band's relative error, and the number of warnings."""
    ground, rng = ground_of(paths, camera.shape), np.random.default_rng(seed)
    inner = 2 * int(0.35 * camera.shape[0]), 2 * int(0.35 * camera.shape[1])
    with tempfile.TemporaryDirectory() as scratch:
        folder, plain = Path(scratch), {}
        files = [fine_file(ground, camera, folder)]
        for imager in camera.imagers:
            for name in imager.bands:
                blurred = ndimage.gaussian_filter(ground[name], imager.ratio / 2)
                plain[name] = interpolated(exposed(blurred, imager), imager.ratio, inner)
                band = exposed(blurred, imager, rng).round().clip(1).astype(np.uint16)
                files.append(save(folder / f"{len(files)}.tif", band[None]))
        result = bandfuse.fuse_files(files, folder / "fused.tif")
        with rasterio.open(folder / "fused.tif") as file:
            fused = middle(file.read(masked=True), inner)
    found = {}
    for (name, other), band in zip(plain.items(), fused, strict=True):
        seen = ~np.ma.getmaskarray(band)
        squares = [np.square(x - middle(ground[name], inner))[seen] for x in (band.data, other)]
        found[name] = float(np.sqrt(squares[0].mean() / squares[1].mean()))
    return found, len(result.warnings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bands", type=Path, nargs=len(_FILES))
    parser.add_argument("--only", nargs="+", choices=CAMERAS, default=list(CAMERAS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", NotGeoreferencedWarning)
    for name in arguments.only:
        found, count = errors(arguments.bands, CAMERAS[name], arguments.seed)
        bands = ", ".join(f"{band} {error:.2f}" for band, error in found.items())
        print(f"{name:10} {bands}; {count} warnings", flush=True)


if __name__ == "__main__":
    main()
