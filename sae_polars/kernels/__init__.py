"""Numba kernels: arrays in, arrays out. They import no Polars and build no messages.

Write `from sae_polars import kernels` and call `kernels.linalg.cholesky(...)`. A module is imported at
its first use, so `import sae_polars` does not pay for Numba.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sae_polars.kernels import fay_herriot as fay_herriot
    from sae_polars.kernels import linalg as linalg


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    module: ModuleType = importlib.import_module(f"{__name__}.{name}")
    return module
