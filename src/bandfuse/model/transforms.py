"""Small fixed linear transforms."""

import numpy as np

from bandfuse.model.arrays import Array


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II, a frequency per row."""
    matrix = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
