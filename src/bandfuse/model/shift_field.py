"""A shift that varies smoothly over the scene."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bandfuse.model.arrays import Array
from bandfuse.model.blur import cubic


@dataclass(frozen=True, eq=False)
class ShiftField:
    """Shifts on a square lattice over the fine image, interpolated cubically and clamped outside.

    Attributes
    ----------
    step : float
        Node (i, j) lies on fine pixel (i·step, j·step).
    nodes : array (2, row, col)
        Down and to the right, in fine pixels.
    """

    step: float
    nodes: Array

    def at(self, rows: Array, cols: Array) -> Array:
        """The (2, row, col) shifts on the mesh of these fine rows and columns."""
        (down, these_rows), (across, these_cols) = map(
            self._axis, (rows, cols), self.nodes.shape[1:]
        )
        return down @ self.nodes[:, these_rows, these_cols] @ across.T

    def _axis(self, positions: Array, size: int) -> tuple[Array, slice]:
        """The matrix that interpolates along one axis, and the nodes that it applies to."""
        positions = (positions / self.step).clip(0, size - 1)
        near = np.floor(positions).astype(int)[:, None] + np.arange(-1, 3)
        weights, near = cubic(near - positions[:, None]), near.clip(0, size - 1)
        first, last = int(near.min()), int(near.max())
        matrix = np.zeros((len(positions), last - first + 1))
        np.add.at(matrix, (np.arange(len(positions))[:, None], near - first), weights)
        return matrix, slice(first, last + 1)

    @property
    def rms(self) -> float:
        """The root mean square of the shifts' lengths."""
        return float(np.sqrt(np.square(self.nodes).sum(0).mean()))

    @cached_property
    def largest(self) -> float:
        return float(np.hypot(*self.nodes).max())

    def __add__(self, other: ShiftField) -> ShiftField:
        """The sum, on the finer of the two lattices."""
        finer = min(self, other, key=lambda field: field.step)
        positions = [finer.step * np.arange(size) for size in finer.nodes.shape[1:]]
        return ShiftField(finer.step, self.at(*positions) + other.at(*positions))


def sum_of(first: ShiftField | None, second: ShiftField | None) -> ShiftField | None:
    """The sum of two fields, where None is a zero field."""
    return first + second if first and second else first or second
