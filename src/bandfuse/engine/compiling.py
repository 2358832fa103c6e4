"""Compiling kernels before they are called, on several cores.

Numba holds the GIL, so that takes processes. Only the command line starts them, and they do nothing
but fill the cache: a kernel that is called before it is there is compiled by its caller as usual.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple

from bandfuse.engine.execution import Execution, room_within
from bandfuse.kernels.compiled import Kernel
from bandfuse.kernels.native import cache
from bandfuse.kernels.native.signatures import Signature
from bandfuse.methods.registry import DEFAULT_METHOD
from bandfuse.model.errors import BandfuseError
from bandfuse.model.sizes import MB

_PROCESS_BYTES = 250 * MB
_MOST_PROCESSES = 3  # besides the caller's; each must first import Numba


class Call(NamedTuple):
    """A kernel, by its name within the package, and the types that Python calls it with."""

    name: str
    signature: Signature

    @property
    def kernel(self) -> Kernel:
        return resolve_name(f"bandfuse.{self.name}")

    def is_missing(self) -> bool:
        return not self.kernel.stored(self.signature)


_ROW, _PLANE, _IMAGE, _STACK = (f"f4[{axes}]" for axes in (1, 2, 3, 4))
_INDICES, _PLACES = "i8[1]", "i8[2]"
_TAPS = _PLACES, _PLANE
_TABLES = (*_TAPS, *_TAPS)

_DEFAULT = (  # what the default method always calls, in that order
    Call("kernels.banded:apply", (_TABLES, _IMAGE, _IMAGE, "b1")),
    Call("kernels.banded:filter_by_terms", (_IMAGE, _PLANE, _PLANE, "b1", _IMAGE)),
    Call("kernels.stencils:slopes_and_detail", (_IMAGE, "f8", "f8", _STACK)),
    Call("kernels.rows:_transform", (_IMAGE, _ROW, _PLANE, _IMAGE)),
    Call("kernels.banded:_mix_columns", (_PLANE, *_TAPS, _PLANE, "b1")),
    Call("methods.nlpr.injection:_inject", (_PLANE, _IMAGE, _IMAGE, *_TAPS, _IMAGE)),
    Call("methods.nlpr.weights:_weigh", (_IMAGE, _IMAGE, _ROW, "u2[3]")),
    Call("methods.nlpr.heavy_ball:sweep", (_PLANE, _PLANE, "u2[3]")),
    Call(
        "methods.nlpr.data_term:_step",
        (_IMAGE, _TABLES, _TABLES, (_TABLES, _TABLES), _PLANE, _PLANE, _INDICES, "f4"),
    ),
    Call(
        "methods.nlpr.synthesis:_synthesise",
        (_PLANE, (_IMAGE, _IMAGE, _IMAGE), _IMAGE, _TAPS, ("i8", "i8"), _INDICES, _IMAGE),
    ),
    Call("methods.nlpr.fading:_vote", (_IMAGE, _IMAGE, _IMAGE)),
    Call("methods.nlpr.fading:_share_out", (_IMAGE, _ROW, _PLANE)),
    Call("methods.nlpr.fading:_blend", (_PLANE, _IMAGE, *_TAPS, _INDICES, "f4")),
)
CALLS = (
    *_DEFAULT,
    Call("kernels.resampling:_gather", (_IMAGE, "f8[2]", "f8[2]", "i8", _PLANE, _IMAGE)),
    Call("kernels.shrinkage:_shrink", (_PLANE, _PLANE, "b1", _PLANE)),
    Call("methods.nlpr.model_error:_posterior_error", (_IMAGE, _STACK, _IMAGE, _IMAGE)),
    Call("kernels.stencils:local_power", (_IMAGE, _PLANE)),
    Call("methods.nlpr.uncertainty:_combine", (_IMAGE, _TAPS, _PLANE, "f8", "f8", _PLANE)),
    Call(
        "methods.paper.admm_loops:sweep_elements",
        (_IMAGE, _STACK, _IMAGE, _PLACES, "f8", "b1", _IMAGE),
    ),
    Call(
        "methods.paper.admm_loops:sweep_groups",
        (_IMAGE, _STACK, _IMAGE, _PLACES, "f8", "i8", _IMAGE),
    ),
    Call("methods.baselines.jsu:_iterate", (_PLANE, _PLANE, _PLANE, "i8")),
    Call("methods.restore.patch_groups:_block_match", (_IMAGE, _PLACES, _PLACES, _IMAGE)),
    Call("methods.restore.patch_groups:_aggregate", ("f8[3]", "f8[2]", "i8[3]", "f8[3]", "f8[2]")),
)
"""Every call from Python into compiled code."""


@contextmanager
def compiling_ahead(method: str, execution: Execution) -> Iterator[None]:
    """On a first run, compile the default method's last kernels, as the caller does its first."""
    spare = min(execution.cores - 1, room_within(execution.mem_limit) // _PROCESS_BYTES)
    is_first_run = method == DEFAULT_METHOD and _DEFAULT[-1].is_missing()
    with _processes(_DEFAULT[:1:-1] if is_first_run and cache.writable_folder() else (), spare):
        yield


def compile_all(cores: int) -> tuple[int, Path | None]:
    """Fill the cache. Returns how many kernels it lacked, and the folder that they went into."""
    missing, folder = [call for call in CALLS if call.is_missing()], cache.writable_folder()
    if missing and folder:
        with _processes(missing[:0:-1], cores - 1):
            _compile(missing)
    if not any(call.is_missing() for call in missing):
        return len(missing), folder if missing else None
    raise BandfuseError(
        f"the compiled code could not be kept in {folder or cache.folders()[0]}; "
        "point NUMBA_CACHE_DIR at a folder that can be written and has room"
    )


def _compile(calls: Sequence[Call]) -> None:
    for call in calls:
        if call.is_missing() and not call.kernel.compile(call.signature):
            raise BandfuseError(
                f"this version of Numba cannot compile {call.name} ahead of a run; "
                "-v says why. Upgrade bandfuse, or install an earlier Numba"
            )


@contextmanager
def _processes(calls: Sequence[Call], count: int) -> Iterator[None]:
    """Share the calls among processes, which end with the block at the latest."""
    count, started = min(count, len(calls), _MOST_PROCESSES), []
    command = [sys.executable, "-P", "-m", __name__]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    null = subprocess.DEVNULL
    try:
        for first in range(count):
            share = [str(CALLS.index(call)) for call in calls[first::count]]
            with suppress(OSError):  # no more processes are allowed, or there is no interpreter
                started.append(
                    subprocess.Popen(
                        [*command, *share], env=env, stdin=null, stdout=null, stderr=null
                    )
                )
        yield
    finally:
        for process in started:
            process.kill()
        for process in started:
            process.wait()


if __name__ == "__main__":
    _compile([CALLS[int(number)] for number in sys.argv[1:]])
    os._exit(0)  # to take Numba apart would keep a core from the caller
