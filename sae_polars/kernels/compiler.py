"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

K = TypeVar("K", bound=Callable[..., Any])

# Sums may be reordered and fused, so that loops vectorise. NaN and infinity keep their meaning.
_VECTORISED = {"reassoc", "contract"}


def kernel(function: K) -> K:
    """Compile at the first call: serial, without the GIL, and cached on disk if any folder is writable.

    Never `parallel=True`: called from Polars' threads, Numba's fallback threading layer aborts the process.
    """
    options = {"nogil": True, "fastmath": _VECTORISED, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(K, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(K, numba.njit(**options)(function))
