"""How the kernels are compiled.

Inner loops run from zero over one-dimensional float32 slices. That is the form in which LLVM can
drop Numba's handling of negative indices and use vector instructions.
"""

from numba import njit

kernel = njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
inlined = njit(inline="always")
