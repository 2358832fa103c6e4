"""Neighbouring pixels as one value, for kernels that must use vector instructions.

LLVM's own vectoriser keeps to half of an AVX-512 register, checks each loop for overlapping arrays,
and finishes each row one pixel at a time. On a tile's short rows that costs more than the sums. A
kernel therefore steps along a row by `LANES`, and computes with what `load` gives as with numbers::

    for j in range(0, width, LANES):
        store(out, (i, j), 2 * load(image, (i, j)) - load(image, (i, j - 1)))

Beyond either end of a row `load` gives zeros and `store` does nothing. `peek` and `poke` spare that
check, which can be half of a loop's time. The other indices are never checked, and the last axis
must be contiguous.

Only kernels can call these functions: the compiler replaces them by those of `native/vectors.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bandfuse.kernels.native.target import FEATURES
from bandfuse.model.arrays import Array

LANES = 16 if "+avx512f" in FEATURES.split(",") else 8
"""As many as fill a register. No pixel depends on the number."""

Lanes = Any
"""Only compiled code ever holds one."""
Reader = Callable[[Any, tuple], Lanes]
"""`load` or `peek`."""


def load(array: Array, index: tuple) -> Lanes:
    """The elements of a float32 or uint16 array from this index on, along the last axis."""


def store(array: Array, index: tuple, value: Lanes) -> None:
    """The reverse of `load`. Into uint16, values must fit, and are rounded down."""


def peek(array: Array, index: tuple) -> Lanes:
    """`load` where all the lanes are known to lie within the row."""


def poke(array: Array, index: tuple, value: Lanes) -> None:
    """`store` where all the lanes are known to lie within the row."""


def turn_square(image: Array, corner: tuple, out: Array, place: tuple, add: bool) -> None:
    """Transpose a square that lies within one (row, col) image into another, or add it there."""


def splat(number: Any) -> Lanes:
    """A number in every lane."""


def root(value: Lanes) -> Lanes:
    """The square root in each lane."""


def inverse_root(value: Lanes) -> Lanes:
    """1/√x in each lane, to 0.2%, and finite at zero. A true root is far slower."""


def total(value: Lanes) -> Any:
    """The sum of the lanes."""


def above(first: Lanes, second: Lanes) -> Lanes:
    """One where the first is above the second, and zero elsewhere."""


def greater(first: Lanes, second: Lanes) -> Lanes:
    """The greater of the two in each lane. A NaN in the first stays."""


def lesser(first: Lanes, second: Lanes) -> Lanes:
    """The lesser of the two, likewise."""
