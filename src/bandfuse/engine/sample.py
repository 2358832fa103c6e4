"""The part of a scene that `fit` sees: bounded, repeatable and spread over the valid pixels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from bandfuse.engine.ground_kinds import by_content
from bandfuse.engine.parallel import parallel_map
from bandfuse.engine.patches import fullest, spread
from bandfuse.model.arrays import Array, Mask
from bandfuse.model.errors import BandfuseError
from bandfuse.model.grid import Shape, Window
from bandfuse.model.pair import Pair
from bandfuse.scene.scene import Scene

_PIXELS = 16 * 160**2  # fine pixels in all
_VALUES = 14_000_000  # numbers in both images together, which binds for cubes at a low ratio
_FINE_SIDE, _COARSE_SIDE = 160, 24
_WIDE_SIDE = 192  # coarse pixels
_FEWEST_PATCHES = 4
_LEAST_FILL, _FILL_GAP = 1e9, 1e4  # int32's extremes are the least of the huge fill values


def take_sample(scene: Scene, workers: int = 1) -> list[Pair]:
    """All of a small scene, or patches of each kind of ground. It depends on nothing else."""
    return list(choose_patches(scene, workers).values())


def choose_patches(scene: Scene, workers: int = 1) -> dict[Window, Pair]:
    """That sample, by its windows on the fine grid."""
    (count, patch), shape = _layout(scene), scene.fine.header.grid.shape
    if math.prod(shape) <= count * math.prod(patch):
        count, windows = 1, iter([Window.whole(shape)])
    else:
        ranked = dict.fromkeys(by_content(scene, patch, count, workers))
        others = spread(shape, patch, scene.geometry.ratio)
        windows = chain(
            ranked, (w for w in others if not any(all(w.overlap(r).shape) for r in ranked))
        )
    # So many are needed in any case, and decoding or fetching them is most of the wait.
    first = list(islice(windows, count))
    read = dict(zip(first, parallel_map(scene.read, workers, first), strict=True))
    patches = dict(fullest(_candidates(scene, read, windows), count))
    if not (sample := patches.values()):
        names = dict.fromkeys(raster.header.name for raster in (scene.coarse, scene.fine))
        raise BandfuseError(
            f"{' and '.join(names)}: no pixel holds data in every band; check the nodata value"
        )
    _refuse_fill(scene.coarse.header.name, [(p.coarse, p.coarse_valid) for p in sample])
    _refuse_fill(scene.fine.header.name, [(p.fine, p.fine_valid) for p in sample])
    return patches


def wide_windows(scene: Scene) -> list[Window]:
    """A few large patches, within which images that lie far apart still overlap."""
    most = math.sqrt(_VALUES / 2 / scene_depth(scene) / _FEWEST_PATCHES)
    side = math.ceil(min(most, _WIDE_SIDE * scene.geometry.mean_ratio))
    rows, cols = shape = scene.fine.header.grid.shape
    if rows * cols <= _FEWEST_PATCHES * side**2:
        return [Window.whole(shape)]
    windows = spread(shape, (min(rows, side), min(cols, side)), scene.geometry.ratio)
    return list(islice((w for w in windows if _has_coarse_data(scene, w)), _FEWEST_PATCHES))


def _refuse_fill(name: str, patches: Sequence[tuple[Array, Mask]]) -> None:
    """Refuse one huge value far beyond all others. It would decide the fit, or overflow in it."""
    if max(max(image.max(), -image.min()) for image, _ in patches) < _LEAST_FILL:
        return
    values = np.concatenate([image[:, valid].ravel() for image, valid in patches])
    sizes = np.abs(values)
    top = sizes.max()
    if top >= _LEAST_FILL and 0 < (rest := sizes[sizes < top].max(initial=0)) < top / _FILL_GAP:
        raise BandfuseError(
            f"{name}: it holds {values[sizes.argmax()]:g} among values up to {rest:g}; "
            "if that marks gaps, give it with --nodata"
        )


def sample_bytes(scene: Scene) -> int:
    """The most that the sample's pixels can take, known without reading any."""
    count, patch = _layout(scene)
    pixels = min(count * math.prod(patch), math.prod(scene.fine.header.grid.shape))
    return math.ceil(4 * pixels * scene_depth(scene))


def scene_depth(scene: Scene) -> float:
    """The values that both images hold for each fine pixel."""
    coarse = len(scene.coarse.header.bands) / scene.geometry.mean_ratio**2
    return len(scene.fine.header.bands) + coarse


def _layout(scene: Scene) -> tuple[int, Shape]:
    """The number of patches and their shape on the fine grid."""
    ratio, (rows, cols) = scene.geometry.mean_ratio, scene.fine.header.grid.shape
    pixels = min(_PIXELS, _VALUES / scene_depth(scene))
    side = max(min(_FINE_SIDE, math.sqrt(pixels / _FEWEST_PATCHES)), _COARSE_SIDE * ratio)
    most = int(_VALUES / scene_depth(scene) / side**2)
    count = max(min(round(pixels / side**2), most), _FEWEST_PATCHES)
    # A strip of a scene gets longer patches, so that they keep their area.
    height = min(rows, math.ceil(side * max(1, side / cols)))
    width = min(cols, math.ceil(side * max(1, side / rows)))
    return count, (height, width)


def _candidates(
    scene: Scene, first: dict[Window, Pair], others: Iterator[Window]
) -> Iterator[tuple[float, tuple[Window, Pair]]]:
    has_gaps = False
    worth_reading = (w for w in others if not has_gaps or _has_coarse_data(scene, w))
    for window, pair in chain(first.items(), ((w, scene.read(w)) for w in worth_reading)):
        share = float(pair.valid().mean())
        has_gaps |= not share
        yield share, (window, pair)


def _has_coarse_data(scene: Scene, window: Window) -> bool:
    """A cheap look, which spares reading the fine image across a wide collar."""
    covering = scene.geometry.covering(window).clipped(scene.coarse.header.grid.shape)
    valid = scene.coarse.read(covering).valid_in_all_bands()
    return valid is None or bool(valid.any())
