"""Finding the covariates that leave a logistic model without a finite estimate."""

import numpy as np
import scipy

from sae_polars.core.errors import DataError, counted, listing
from sae_polars.core.model_matrix import Basis
from sae_polars.core.types import Floats, Mask
from sae_polars.unit.poverty.quadrature import BinomialRows, LogisticFit

# With orthonormal columns, the information in a direction is a mean of trials·p(1 - p) over its rows.
_FLAT = 1e-7


def refuse_separation(rows: BinomialRows, basis: Basis, fit: LogisticFit) -> None:
    """Raise if some combination of covariates predicts part of the outcomes perfectly.

    A fit with curvature in every direction has a finite maximum. Any other is put to a linear programme,
    which looks for a d with x'd ≥ 0 at every success and x'd ≤ 0 at every failure (Konis 2007).
    """
    size = len(fit.beta)
    if fit.converged and np.linalg.eigvalsh(fit.information[:size, :size])[0] > _FLAT * rows.trials.mean():
        return
    # The covariates themselves, centred and scaled, so that a direction can be told in their names.
    columns = np.linalg.solve(basis.transform.T, rows.columns)
    columns /= np.abs(columns).max(axis=1, keepdims=True)
    signed = np.vstack([columns[:, rows.successes > 0].T, -columns[:, rows.successes < rows.trials].T])
    signed, repeats = np.unique(signed.round(12), axis=0, return_counts=True)
    needed = np.ones(size, bool)
    if not (margin := _margins(signed, needed)).any():
        return
    fixed = basis.coding.constant if basis.coding.intercept else np.zeros(size, bool)
    for index in np.flatnonzero(~fixed)[::-1]:
        needed[index] = False
        if (fewer := _margins(signed, needed)).any():
            margin = fewer
        else:
            needed[index] = True
    names = [name for name, used in zip(basis.coding.names, needed & ~fixed, strict=True) if used]
    raise DataError(
        f"The outcome is separated: {listing(names or basis.coding.names)} "
        f"{'together predict' if len(names) > 1 else 'predicts'} it perfectly in "
        f"{counted(int(repeats[margin > 0].sum()), 'row')}, so a coefficient would be infinite. "
        "Drop a covariate, or merge the level that has only one outcome with another."
    )


def _margins(signed: Floats, allowed: Mask) -> Floats:
    """Each row's margin along the best direction in the allowed columns; zeros if none separates."""
    if allowed.any():
        matrix = signed[:, allowed]
        found = scipy.optimize.linprog(-matrix.sum(axis=0), -matrix, np.zeros(len(matrix)), bounds=(-1, 1))
        if found.success:
            margin = matrix @ found.x
            return np.where(margin > 1e-6, margin, 0.0)
    return np.zeros(len(signed))
