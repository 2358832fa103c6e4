"""Pansharpening and hyperspectral fusion of whole scenes, with no settings to tune.

Only the names in `__all__` are public. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bandfuse._version import __version__
from bandfuse.model.errors import BandfuseError

if TYPE_CHECKING:
    from bandfuse.model.sensor import SensorModel
    from bandfuse.quality.metrics import Assessment
    from bandfuse.scene.api import fuse, fuse_files
    from bandfuse.scene.judging.assess import assess
    from bandfuse.scene.restore.api import RestorationResult, denoise, inpaint
    from bandfuse.scene.result import FusionResult

__all__ = [
    "Assessment",
    "BandfuseError",
    "FusionResult",
    "RestorationResult",
    "SensorModel",
    "__version__",
    "assess",
    "denoise",
    "fuse",
    "fuse_files",
    "inpaint",
]

_HOMES = {
    "Assessment": "quality.metrics",
    "FusionResult": "scene.result",
    "RestorationResult": "scene.restore.api",
    "SensorModel": "model.sensor",
    "assess": "scene.judging.assess",
    "denoise": "scene.restore.api",
    "fuse": "scene.api",
    "fuse_files": "scene.api",
    "inpaint": "scene.restore.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
