"""Sparse symmetric matrices that share one pattern, each given by the array of its values on it."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.core.errors import DataError
from sae_polars.core.types import Floats, Ints

Sparse: TypeAlias = Any

MOST_FACTOR_ENTRIES = 100_000_000


@dataclass(frozen=True, eq=False)
class Pattern:
    """A symmetric pattern with its diagonal, ordered to limit fill and cut into the kernel's panels.

    For each entry, `holder` is its panel, and `line` and `place` are its row and column within that panel.
    """

    indptr: Ints
    columns: Ints
    rows: Ints
    order: Ints
    panels: tuple[Ints, Ints, Ints, Ints, Ints]
    holder: Ints
    line: Ints
    place: Ints

    @classmethod
    def of(cls, matrix: Sparse) -> "Pattern":
        """The pattern of the stored entries of a CSR matrix."""
        kernel, size = kernels.sparse, matrix.shape[0]
        matrix.sum_duplicates()
        indptr, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        rows = np.repeat(np.arange(size), np.diff(indptr))
        rank, tree = _minimum_degree(indptr, columns, rows), np.empty((5, size), np.int64)
        for postordered in (False, True):
            rank = tree[3][rank] if postordered else rank
            order = np.argsort(rank)
            kernel.elimination_tree(indptr, columns, order, rank, tree)
        first = np.empty(size + 1, np.int64)
        first = first[: kernel.split_panels(tree, first) + 1].copy()
        width, last = np.diff(first), first[1:] - 1
        below, panel = tree[1][last], np.repeat(np.arange(len(width)), width)
        start, offset = (np.concatenate([[0], np.cumsum(item)]) for item in (below, width * (width + below)))
        if offset[-1] > MOST_FACTOR_ENTRIES:
            raise DataError(
                f"The model's factorisation would hold {offset[-1]:,} numbers; the limit is "
                f"{MOST_FACTOR_ENTRIES:,}. Keep only near neighbours, or fit regions apart with over=."
            )
        under = np.empty(start[-1], np.int64)
        kernel.panel_rows(indptr, columns, order, rank, panel, panel[tree[0][last]], start.copy(), under)

        low, high = np.minimum(rank[rows], rank[columns]), np.maximum(rank[rows], rank[columns])
        holder = panel[low]
        inside = panel[high] == holder
        keys = np.repeat(np.arange(len(width)), below) * size + under
        line = width[holder] + np.searchsorted(keys, holder * size + high) - start[holder]
        line = np.where(inside, rank[rows] - first[holder], line)
        place = np.where(inside, rank[columns], low) - first[holder]
        return cls(indptr, columns, rows, order, (first, start, under, offset, panel), holder, line, place)

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Where some entries of the pattern stand among its values."""
        size = len(self.order)
        return np.searchsorted(self.rows * size + self.columns, rows.astype(np.int64) * size + columns)

    def matrix(self, values: Floats) -> Sparse:
        matrix = copy.copy(self._blank)  # SciPy's constructor would check the pattern each time.
        matrix.data = values
        return matrix

    def factorise(self, values: Floats) -> "Factor":
        store = np.zeros(self.panels[3][-1])
        store[self.slots] = values
        return Factor(self, store, kernels.sparse.factorise(*self.panels, store))

    def coupled_inverse(self, one: Floats, link: Floats, other: Floats) -> tuple[Floats, Floats]:
        """On the pattern, the first diagonal block and the symmetrised off-diagonal block of the inverse of
        [[one, link], [link, other]]. Interleaving the halves keeps the panels, at twice their size."""
        first, start, under, offset, panel = self.panels
        doubled = (
            2 * first,
            2 * start,
            (2 * under[:, None] + (0, 1)).ravel(),
            4 * offset,
            np.repeat(panel, 2),
        )
        down = 2 * np.diff(first)[self.holder]
        corner = 4 * offset[self.holder] + 2 * self.line * down + 2 * self.place
        store = np.zeros(4 * offset[-1])
        store[corner], store[corner + down + 1] = one, other
        store[corner + 1] = store[corner + down] = link
        if np.isnan(kernels.sparse.factorise(*doubled, store)):
            return np.full(len(one), np.nan), np.full(len(one), np.nan)
        kernels.sparse.invert(*doubled, store)
        return store[corner], (store[corner + 1] + store[corner + down]) / 2

    @cached_property
    def _blank(self) -> Sparse:
        return scipy.sparse.csr_array((np.zeros(len(self.rows)), self.columns, self.indptr))

    @cached_property
    def slots(self) -> Ints:
        """Where each entry stands in a factor's store."""
        first, _, _, offset, _ = self.panels
        return offset[self.holder] + self.line * np.diff(first)[self.holder] + self.place


@dataclass(frozen=True, eq=False)
class Factor:
    """A factorised matrix. `log_determinant` is NaN if it is not positive definite."""

    pattern: Pattern
    store: Floats
    log_determinant: float

    def solve(self, right: Floats) -> Floats:
        """The inverse times a matrix."""
        order = self.pattern.order
        work = np.ascontiguousarray(right[order].T)
        kernels.sparse.solve(*self.pattern.panels[:4], self.store, work)
        solution = np.empty(right.shape)
        solution[order] = work.T
        return solution

    @cached_property
    def inverse(self) -> Floats:
        """The values of the inverse on the pattern."""
        store = self.store.copy()
        kernels.sparse.invert(*self.pattern.panels, store)
        return store[self.pattern.slots]


def _minimum_degree(indptr: Ints, columns: Ints, rows: Ints) -> Ints:
    """Each column's rank in SuperLU's ordering, which SciPy gives only with a (trivial) factorisation."""
    values = np.where(rows == columns, 1.0, 1e-12)
    matrix = scipy.sparse.csc_array((values, columns.astype(np.int32), indptr.astype(np.int32)))
    found = scipy.sparse.linalg.spilu(
        matrix, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    return np.array(found.perm_c, np.int64)
