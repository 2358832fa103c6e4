"""The methods by name. Each is imported only when it is asked for."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bandfuse.model.errors import BandfuseError

if TYPE_CHECKING:
    from bandfuse.model.method import Method

DEFAULT_METHOD = "nlpr"
_MODULES = {"nlpr": "bandfuse.nlpr.default", "nlpr-paper": "bandfuse.nlpr.paper.method"}

# Spelt out so that ``--help`` can list them without importing NumPy.
BASELINES = (
    *("bicubic", "brovey", "gsa", "pracs", "bdsd", "sfim", "indusion", "mtf-glp", "glp-hs"),
    *("cnmf", "sylvester", "hysure"),
)
METHOD_NAMES = (*_MODULES, *BASELINES)


def load_method(name: str) -> Method[Any]:
    """The method that ``--method name`` selects."""
    if name in _MODULES:
        return import_module(_MODULES[name]).METHOD
    if name in BASELINES:
        return import_module("bandfuse.baselines.registry").METHODS[name]
    raise BandfuseError(f"there is no method {name!r}; choose from {', '.join(METHOD_NAMES)}")
