"""The likelihood of several outcomes y = B'z + v + k·e, with Var v = Σᵥ and Var e = Σₑ unstructured.

A cell holds the units of one area that have the same outcomes observed. R is the inverse of Σₑ among those
outcomes and zero elsewhere. A unit's design is D = (I ⊗ z', y), so that its residual is Dc for c = (-β, 1),
with β the columns of B one after another. An area has K = ΣaR, H = ΣaRD̄ and C = (Σᵥ⁻¹ + K)⁻¹.
"""

from dataclasses import dataclass, replace

import numpy as np

from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.unit.contrasts import Contrasts
from sae_polars.unit.covariances import Blocks


def design(z: Floats, y: Floats) -> Floats:
    """D for rows of covariates and outcomes."""
    (rows, p), r = z.shape, y.shape[1]
    found = np.zeros((rows, r, r * p + 1))
    for j in range(r):
        found[:, j, j * p : (j + 1) * p] = z
    found[:, :, -1] = y
    return found


def _turned(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def _log_determinant(matrices: Floats) -> Floats:
    sign, size = np.linalg.slogdet(matrices)
    return np.asarray(size + 1j * np.angle(sign) if np.iscomplexobj(sign) else size)


@dataclass(frozen=True, eq=False)
class JointData:
    """Cells in the order of their `area`, each with its `pattern`, total weight and means (a row a cell).

    By pattern: which outcomes are `observed`, the number of `rows`, and the cross-products `within` cells.
    """

    area: Ints
    pattern: Ints
    total: Floats
    z: Floats
    y: Floats
    observed: Mask
    rows: Floats
    within: Floats

    @property
    def areas(self) -> int:
        return int(self.area[-1]) + 1

    @property
    def design(self) -> Floats:
        return design(self.z, self.y)

    def by_area(self, values: Floats) -> Floats:
        if len(self.area) == self.areas:
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.area, prepend=-1)))

    def solve(self, roots: Blocks) -> "JointSolution":
        """Generalised least squares for roots of Σᵥ and Σₑ, which may be complex."""
        root, unit = roots[0], roots[1] @ roots[1].T
        p, r = self.z.shape[1], len(unit)
        both = self.observed[:, :, None] & self.observed[:, None, :]
        padded = np.where(both, unit, np.eye(r))
        inverse = np.linalg.inv(padded) * both
        weights = self.total[:, None, None] * inverse[self.pattern]
        cells = self.design
        precision, sums = self.by_area(weights), self.by_area(weights @ cells)
        core = np.eye(r) + root.T @ precision @ root
        solver = np.linalg.inv(core) @ root.T
        spherical = solver @ sums
        predicted = root @ spherical
        # As a sum of squares, D'V⁻¹D keeps its digits even where the effects dwarf the unit errors.
        apart, flat = cells - predicted[self.area], (-1, r * p + 1)
        reduced = apart.reshape(flat).T @ (weights @ apart).reshape(flat)
        reduced += spherical.reshape(flat).T @ spherical.reshape(flat)
        reduced[:-1, :-1] += np.einsum("gjk,gab->jakb", inverse, self.within[:, :p, :p]).reshape(r * p, -1)
        reduced[:-1, -1] += (inverse @ self.within[:, p:, :p]).sum(axis=0).ravel()
        reduced[-1, -1] += (inverse * self.within[:, p:, p:]).sum()
        covariance = np.linalg.inv(reduced[:-1, :-1])
        beta = covariance @ reduced[:-1, -1]
        determinants = [
            self.rows @ _log_determinant(padded) + _log_determinant(core).sum(),
            _log_determinant(reduced[:-1, :-1]),
        ]
        squares = reduced[-1, -1] - beta @ reduced[:-1, -1]
        return JointSolution(
            root @ root.T,
            unit,
            inverse,
            precision,
            solver,
            spherical,
            root @ solver,
            predicted,
            beta,
            covariance,
            squares,
            np.array(determinants),
        )

    def deviance(self, roots: Blocks, restricted: bool) -> tuple[float, Blocks]:
        """-2 log-likelihood, up to a constant, and its gradient, for the roots of Σᵥ and Σₑ."""
        if np.linalg.svd(roots[1], compute_uv=False)[-1] < 1e-6:
            return np.inf, roots
        at = self.solve(roots)
        p, r = self.z.shape[1], len(at.unit)
        # The deviance changes by tr(weights · dS) when S = D'V⁻¹D changes by dS.
        weights = np.outer(at.contrast, at.contrast)
        weights[:-1, :-1] += restricted * at.covariance
        apart = self.design - at.predicted[self.area]
        left = self.by_area(self.total[:, None, None] * at.inverse[self.pattern] @ apart)
        area = (at.precision @ _turned(at.solver) - left @ weights @ _turned(at.spherical)).sum(axis=0)

        cells = self.total[:, None, None] * (at.conditional[self.area] + apart @ weights @ _turned(apart))
        expected = np.array([cells[self.pattern == index].sum(axis=0) for index in range(len(self.rows))])
        expected += np.einsum("jakb,gab->gjk", weights[:-1, :-1].reshape(r, p, r, p), self.within[:, :p, :p])
        mixed = weights[:-1, -1].reshape(r, p) @ self.within[:, :p, p:]
        expected += mixed + _turned(mixed) + self.within[:, p:, p:]
        unit = (self.rows[:, None, None] * at.inverse - at.inverse @ expected @ at.inverse).sum(axis=0)
        value = at.squares + at.determinants[0] + restricted * at.determinants[1]
        return float(value), [2 * area, 2 * unit @ roots[1]]

    def draw(self, roots: Blocks, generator: np.random.Generator) -> "JointData":
        """The statistics of new outcomes v + k·e on the same rows."""
        p, r = self.z.shape[1], len(roots[0])
        effects = generator.standard_normal((self.areas, r)) @ roots[0].T
        errors = generator.standard_normal((len(self.area), r)) @ roots[1].T / np.sqrt(self.total)[:, None]
        within = self.within.copy()
        for index, cross in enumerate(within):
            dimensions = int(self.rows[index]) - int(np.count_nonzero(self.pattern == index))
            space = Contrasts.of(np.empty((0, p)), cross[:p, :p], dimensions)
            explained = space.vectors.T @ generator.standard_normal((p, r)) @ roots[1].T
            # Bartlett's triangular root of a Wishart matrix, which may be singular.
            rank = min(space.freedom, r)
            rest = np.triu(generator.standard_normal((rank, r)), 1)
            rest[np.arange(rank), np.arange(rank)] = np.sqrt(
                generator.chisquare(space.freedom - np.arange(rank))
            )
            cross[:p, p:] = space.root @ explained
            cross[p:, :p] = cross[:p, p:].T
            cross[p:, p:] = explained.T @ explained + roots[1] @ rest.T @ rest @ roots[1].T
        return replace(self, y=effects[self.area] + errors, within=within)


@dataclass(frozen=True, eq=False)
class JointSolution:
    """Σᵥ and Σₑ; R by pattern; by area K, J = (I + Λ'KΛ)⁻¹Λ' for the root Λ of Σᵥ, JH, C and CH;
    β with its covariance; r'V⁻¹r; and log|V| beside log|X'V⁻¹X|."""

    area: Floats
    unit: Floats
    inverse: Floats
    precision: Floats
    solver: Floats
    spherical: Floats
    conditional: Floats
    predicted: Floats
    beta: Floats
    covariance: Floats
    squares: float
    determinants: Floats

    @property
    def contrast(self) -> Floats:
        return np.append(-self.beta, 1.0)


@dataclass(frozen=True, eq=False)
class JointTargets:
    """Domain means. `area` is each domain's in the sample, or -1; `noise` is as in `Remainder`.

    `cell` lists the sampled cells that are part of a finite domain, with that domain's `row`, the cell's
    `share` of it, its Σk²/N² (`spread`), and its unweighted `means` as a design.
    """

    z: Floats
    area: Ints
    noise: Floats
    cell: Ints
    row: Ints
    share: Floats
    spread: Floats
    means: Floats

    def forms(self, data: JointData, at: JointSolution) -> tuple[Floats, Floats]:
        """The matrices that give the estimates from c, and the errors' covariance if β were known.

        A sampled unit's missing outcomes are predicted from the errors of those that it has.
        """
        count, r = len(self.area), len(at.unit)
        form = -design(self.z, np.zeros((count, r))).astype(at.unit.dtype)
        left = np.tile(np.eye(r, dtype=at.unit.dtype), (count, 1, 1))
        error = self.noise[:, None, None] * at.unit
        regression = at.unit @ at.inverse
        for index, matrix in enumerate(regression):
            cells = data.pattern[self.cell] == index
            rows, share = self.row[cells], self.share[cells, None, None]
            form[rows] += share * (matrix @ self.means[cells])
            left[rows] -= share * matrix
            error[rows] += self.spread[cells, None, None] * (at.unit - matrix @ at.unit)
        sampled = (self.area >= 0)[:, None, None]
        form += left @ at.predicted[self.area] * sampled
        return form, error + left @ np.where(sampled, at.conditional[self.area], at.area) @ _turned(left)

    def estimate(self, data: JointData, at: JointSolution) -> Floats:
        return (self.forms(data, at)[0] @ at.contrast).ravel()

    def error(self, data: JointData, at: JointSolution) -> Floats:
        """The variance of the prediction error, with Σᵥ and Σₑ taken as known."""
        form, error = self.forms(data, at)
        lever = form[:, :, :-1]
        return np.asarray(np.einsum("ijj->ij", error) + ((lever @ at.covariance) * lever).sum(axis=2)).ravel()
