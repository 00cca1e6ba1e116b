"""Drawing what a fit needs of the errors within cells, without drawing the errors themselves.

Normal draws are made in fixed coordinates and then projected on eigenvectors. Rounding can flip or turn
those vectors, and a seed must give the same result whatever the order of the rows.
"""

from dataclasses import dataclass

import numpy as np

from sae_polars.core.types import Floats
from sae_polars.unit.components import VARIES


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Independent N(0, 1) errors within cells, seen through three things: some orthonormal contrasts t,
    some further linear functions s, and their sum of squares.

    s = `loadings`'t + `root` g for a further independent g along `vectors`; `freedom` dimensions are left.
    """

    loadings: Floats
    vectors: Floats
    root: Floats
    freedom: int

    @classmethod
    def of(cls, loadings: Floats, covariance: Floats, dimensions: int) -> "Contrasts":
        """For Cov(t, s), Var s (with a diagonal of at most about one) and the dimensions within cells."""
        values, vectors = np.linalg.eigh(covariance - loadings.T @ loadings)
        left = dimensions - len(loadings)
        kept = (values > VARIES) & (np.arange(len(values)) >= len(values) - left)
        vectors = vectors[:, kept]
        return cls(loadings, vectors, vectors * np.sqrt(values[kept]), max(left - int(kept.sum()), 0))

    def draw(self, t: Floats, generator: np.random.Generator) -> tuple[Floats, float]:
        """s and the sum of squares, given t."""
        g = generator.standard_normal(len(self.vectors)) @ self.vectors
        rest = 2 * generator.standard_gamma(self.freedom / 2)
        return t @ self.loadings + self.root @ g, float(t @ t + g @ g + rest)
