"""Aligned images that can be read tile by tile, and how their bands make up the output."""

from __future__ import annotations

from dataclasses import dataclass

from bandfuse.io.raster import Header, Raster
from bandfuse.model.grid import Geometry, Window
from bandfuse.model.pair import Pair


@dataclass(frozen=True)
class Scene:
    """A coarse and a fine image, holding only the bands that take part in the fusion.

    The fine image is already cut to the output's grid.
    """

    coarse: Raster
    fine: Raster
    geometry: Geometry

    def read(self, window: Window) -> Pair:
        """A window of the fine image, with the coarse pixels that cover it."""
        covering = self.geometry.covering(window).clipped(self.coarse.header.grid.shape)
        coarse, fine = self.coarse.read(covering), self.fine.read(window)
        return Pair.of(
            coarse.pixels,
            fine.pixels,
            self.geometry.cropped(covering, window),
            coarse.valid_in_all_bands(),
            fine.valid_in_all_bands(),
        )


@dataclass(frozen=True)
class FusedBand:
    """An output band that is band `band` of the fusion of scene number `scene`."""

    scene: int
    band: int


@dataclass(frozen=True)
class CopiedBand:
    """An output band that is not fused: a fine band, or a coarse one that was set aside.

    Each output pixel takes the value and the validity of the pixel of `raster` that it lies in.
    """

    raster: Raster
    band: int
    geometry: Geometry


@dataclass(frozen=True)
class Inputs:
    """What was understood of the user's images.

    Attributes
    ----------
    scenes : tuple of Scene
        One per coarse grid, finest first. All share one fine image.
    header : Header
        The output's grid, bands, type and nodata, before ``--bands`` and ``--dtype``.
    sources : tuple
        Where each band of `header` comes from.
    notes : tuple of str
        What was assumed, changed or left out on the way, a line each.
    """

    scenes: tuple[Scene, ...]
    header: Header
    sources: tuple[FusedBand | CopiedBand, ...]
    notes: tuple[str, ...] = ()
