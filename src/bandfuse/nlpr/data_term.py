"""The coarse image's data term and its exact proximal step."""

from __future__ import annotations

import numpy as np

from bandfuse.model.arrays import Array, Mask
from bandfuse.nlpr.operators import Operators


class DataTerm:
    """The proximal step of f(X) = Σ_k ‖A X_k − Y_k‖² / (2 n_k), over the valid coarse pixels.

    With step t and g = t/n_k, Woodbury's identity moves the solve to the coarse grid::

        prox(Z) = Z + Aᵀ · g (I + g AAᵀ)⁻¹ · (Y − A Z)

    and the eigenvectors of A_y A_yᵀ and A_x A_xᵀ make that inverse diagonal. Missing pixels would
    break this structure. They are filled with what the last step predicted for them, so that at a
    fixed point their misfit is zero and they have no say.

    Parameters
    ----------
    target : float32 array (channel, row, col)
        Y. Its missing pixels hold a first guess.
    valid : bool array (row, col)
    noise : array (channel,)
        The variances n_k.
    """

    def __init__(
        self, operators: Operators, target: Array, valid: Mask, noise: Array, step: float
    ) -> None:
        self._operators, self._target = operators, target.copy()
        self._missing = None if valid.all() else ~valid
        values, self._modes = operators.modes
        self._slack = (noise / step).astype(np.float32)[:, None, None]
        self._gain = 1 / (self._slack + values)

    def __call__(self, image: Array) -> None:
        """Take the step, in place."""
        misfit = self._target - self._operators.reduce(image)
        push = self._modes.adjoint(self._gain * self._modes(misfit))
        self._operators.spread.add(push, to=image)
        if self._missing is not None:
            # The misfit that the step leaves is push/g.
            np.subtract(self._target, self._slack * push, out=self._target, where=self._missing)
