"""Numba kernels: arrays in, arrays out. They import no Polars and build no messages.

Write `from sae_polars import kernels` and call `kernels.linalg.cholesky(...)`. A module is imported at
its first use, so `import sae_polars` does not pay for Numba.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sae_polars.kernels import bayes_chains as bayes_chains
    from sae_polars.kernels import bayes_counts as bayes_counts
    from sae_polars.kernels import bayes_dirichlet as bayes_dirichlet
    from sae_polars.kernels import bayes_linear as bayes_linear
    from sae_polars.kernels import bayes_unmatched as bayes_unmatched
    from sae_polars.kernels import blocks as blocks
    from sae_polars.kernels import calibration as calibration
    from sae_polars.kernels import census as census
    from sae_polars.kernels import elementary as elementary
    from sae_polars.kernels import fay_herriot as fay_herriot
    from sae_polars.kernels import grouping as grouping
    from sae_polars.kernels import linalg as linalg
    from sae_polars.kernels import logistic as logistic
    from sae_polars.kernels import many_fits as many_fits
    from sae_polars.kernels import moments as moments
    from sae_polars.kernels import nested_error as nested_error
    from sae_polars.kernels import newton as newton
    from sae_polars.kernels import segments as segments
    from sae_polars.kernels import sparse as sparse
    from sae_polars.kernels import sparse_cholesky as sparse_cholesky
    from sae_polars.kernels import spree as spree
    from sae_polars.kernels import survey as survey


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    module: ModuleType = importlib.import_module(f"{__name__}.{name}")
    return module
