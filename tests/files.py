"""Small files in the formats that users bring, written without the package's own writers."""

import warnings

import h5py
import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning

from bandfuse.model.grid import Window

UTM = "EPSG:32632"
ENVI_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "c8": 6, "u2": 12, "u4": 13}
ENVI_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}


def north_up(pixel, left=500_000, top=5_000_000):
    return rasterio.Affine(pixel, 0, left, 0, -pixel, top)


def rotated(degrees, pixel, centre, side):
    """The transform of a square image that is turned about its centre."""
    cos, sin = pixel * np.cos(np.radians(degrees)), pixel * np.sin(np.radians(degrees))
    x, y = centre[0] - (cos + sin) * side / 2, centre[1] - (sin - cos) * side / 2
    return rasterio.Affine(cos, sin, x, sin, -cos, y)


def ramp(bands=3, rows=6, cols=8, dtype="uint16"):
    """An image in which every value differs, so that any mix-up shows."""
    return np.arange(1, bands * rows * cols + 1).reshape(bands, rows, cols).astype(dtype)


def pixels(raster):
    """All of a raster, with NaN in its gaps."""
    block = raster.read(Window.whole(raster.header.grid.shape))
    return block.pixels if block.valid is None else np.where(block.valid, block.pixels, np.nan)


def save_gdal(path, image, transform=None, *, edit=None, crs=UTM, driver="GTiff", **profile):
    """`edit` is called with the open dataset."""
    image = image.reshape(-1, *image.shape[-2:])
    if transform is not None:
        profile |= {"transform": transform, "crs": crs}
    count, height, width = image.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            path, "w", driver, width, height, count, dtype=image.dtype, **profile
        ) as dataset:
            if edit:
                edit(dataset)
            dataset.write(image)
    return path


def envi_header(image, interleave="bsq", order=0, offset=0, extra=""):
    bands, rows, cols = image.shape
    return (
        f"ENVI\nsamples = {cols}\nlines = {rows}\nbands = {bands}\nheader offset = {offset}\n"
        f"data type = {ENVI_TYPES[image.dtype.str[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {order}\n{extra}"
    )


def save_envi(path, image, interleave="bsq", order=0, offset=0, extra=""):
    stored = image.transpose(ENVI_AXES[interleave]).astype(image.dtype.newbyteorder("<>"[order]))
    path.write_bytes(bytes(offset) + stored.tobytes())
    path.with_suffix(".hdr").write_text(
        envi_header(image, interleave, order, offset, extra), "utf-8"
    )
    return path


def map_info(pixel, left=500_000, top=5_000_000):
    return f"map info = {{UTM, 1, 1, {left}, {top}, {pixel}, {pixel}, 32, North, WGS-84}}\n"


def save_mat73(path, **variables):
    """As MATLAB does: HDF5 behind a block of text, with all axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = {"float64": "double", "float32": "single"}.get(
                value.dtype.name, value.dtype.name
            )
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path
