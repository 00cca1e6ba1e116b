"""Repeated Cholesky factorisation of real or complex symmetric matrices that share one sparse pattern."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from sae_polars import kernels
from sae_polars.core.errors import DataError
from sae_polars.core.types import Floats, Ints

MOST_ENTRIES = 30_000_000
"""The most entries that the factor may have."""

_UNSPLIT = 64


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the factor has entries (see `kernels.sparse_cholesky`). `place` is each unknown's column."""

    place: Ints
    starts: Ints
    rows: Ints

    @classmethod
    def of(cls, one: Ints, other: Ints, order: Ints) -> "Pattern":
        """For entries at (`one`, `other`) and their mirror images, eliminated in the given `order` unless
        that fills in so much that the minimum-degree order is worth finding."""
        found = cls._ordered(one, other, np.argsort(order), 3 * len(one) + 20_000)
        found = found or cls._ordered(one, other, _minimum_degree(one, other, len(order)), MOST_ENTRIES)
        if found is None:
            raise DataError(
                f"The random effects cross so much that their equations need over {MOST_ENTRIES:,} entries, "
                "which is the limit. Drop a crossed effect with many levels, or merge its levels."
            )
        return found

    @classmethod
    def _ordered(cls, one: Ints, other: Ints, place: Ints, most: int) -> "Pattern | None":
        kernel, size = kernels.sparse_cholesky, len(place)
        row, column = np.maximum(place[one], place[other]), np.minimum(place[one], place[other])
        below = scipy.sparse.csr_array((np.ones(len(row)), (row, column)), (size, size))
        begins, columns = below.indptr.astype(np.int64), below.indices.astype(np.int64)
        parent, counts = np.empty(size, np.int64), np.zeros(size, np.int64)
        kernel.elimination_tree(begins, columns, parent)
        if not kernel.fill_pattern(begins, columns, parent, counts, np.empty(0, np.int64), most):
            return None
        head = int(np.argmax(2 * counts >= size - np.arange(size)))
        starts = np.concatenate([[0], np.cumsum(counts[:head])])
        rows = np.empty(starts[-1], np.int64)
        kernel.fill_pattern(begins, columns, parent, starts[:-1].copy(), rows, most)
        return cls(place, starts, rows)

    @property
    def head(self) -> int:
        return len(self.starts) - 1

    @property
    def length(self) -> int:
        """The length of the flat array of values: the head's, then the tail's."""
        return len(self.rows) + (len(self.place) - self.head) ** 2

    def positions(self, one: Ints, other: Ints) -> Ints:
        """Where entries of the pattern stand in the flat array."""
        size, head = len(self.place), self.head
        row, column = (
            np.maximum(self.place[one], self.place[other]),
            np.minimum(self.place[one], self.place[other]),
        )
        stored = np.repeat(np.arange(head), np.diff(self.starts)) * size + self.rows
        dense = len(self.rows) + (column - head) * (size - head) + row - head
        return np.asarray(np.where(column < head, np.searchsorted(stored, column * size + row), dense))

    def factor(self, values: Floats) -> "Factor":
        """Overwrites the flat `values`. The log-determinant is NaN unless they are positive definite."""
        head, tail = (
            values[: len(self.rows)],
            values[len(self.rows) :].reshape(len(self.place) - self.head, -1),
        )
        total = kernels.sparse_cholesky.eliminate(self.starts, self.rows, head, tail)
        lower = cholesky(tail.T)
        return Factor(self, head, lower, total + 2 * np.log(np.diag(lower)).sum())


@dataclass(frozen=True, eq=False)
class Factor:
    pattern: Pattern
    head: Floats
    tail: Floats
    log_determinant: float

    def solve(self, right: Floats) -> Floats:
        pattern, kernel = self.pattern, kernels.sparse_cholesky
        work = np.empty(right.shape, self.head.dtype)
        work[pattern.place] = right
        kernel.forward(pattern.starts, pattern.rows, self.head, work)
        work[pattern.head :] = _divide(self.tail, _divide(self.tail, work[pattern.head :]), transposed=True)
        kernel.backward(pattern.starts, pattern.rows, self.head, work)
        return np.asarray(work[pattern.place])

    def selected_inverse(self) -> Floats:
        """The inverse's entries on the pattern, as a flat array."""
        pattern, inverse = self.pattern, np.zeros(len(self.head))
        kernels.sparse_cholesky.selected_inverse(
            pattern.starts, pattern.rows, self.head, inverse, self._inverse_tail
        )
        return np.append(inverse, self._inverse_tail)

    def quadratic_forms(self, rows: Any) -> Floats:
        """k'A⁻¹k for each row k of a SciPy CSR matrix."""
        pattern = self.pattern
        found: Floats = kernels.sparse_cholesky.quadratic_forms(
            pattern.starts,
            pattern.rows,
            self.head,
            self._inverse_tail,
            rows.indptr.astype(np.int64),
            pattern.place[rows.indices],
            rows.data.astype(self.head.dtype),
        )
        return found

    @cached_property
    def _inverse_tail(self) -> Floats:
        if np.iscomplexobj(self.tail):
            inverse = inverse_root(self.tail)
            return np.ascontiguousarray(inverse @ inverse.T)
        lower = scipy.linalg.lapack.dpotri(self.tail, lower=True)[0]
        return np.ascontiguousarray(lower + np.tril(lower, -1).T)


def cholesky(matrix: Floats) -> Floats:
    """The lower triangular L with LL' equal to a matrix, of which only the lower triangle is read.

    A real matrix that is not positive definite gives NaN. A complex one must be near a real one that is;
    LAPACK has no such factor without conjugates or pivoting.
    """
    if not np.iscomplexobj(matrix):
        lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
        return np.asarray(lower * np.nan if failed else lower)
    lower, half = np.tril(matrix), len(matrix) // 2
    if len(matrix) <= _UNSPLIT:
        for j in range(len(lower)):
            lower[j:, j] -= lower[j:, :j] @ lower[j, :j]
            lower[j:, j] /= np.sqrt(lower[j, j])
        return lower
    lower[:half, :half] = cholesky(matrix[:half, :half])
    lower[half:, :half] = side = _divide(lower[:half, :half], matrix[half:, :half].T).T
    lower[half:, half:] = cholesky(matrix[half:, half:] - side @ side.T)
    return lower


def inverse_root(lower: Floats) -> Floats:
    """The upper triangular T with TT' = (LL')⁻¹."""
    return np.asarray(scipy.linalg.get_lapack_funcs("trtri", (lower,))(lower, lower=True)[0].T)


def _divide(lower: Floats, right: Floats, transposed: bool = False) -> Floats:
    """L⁻¹, or its transpose, times a matrix."""
    solve = scipy.linalg.get_lapack_funcs("trtrs", (lower,))
    return np.asarray(solve(lower, right, lower=True, trans=int(transposed))[0])


def _minimum_degree(one: Ints, other: Ints, size: int) -> Ints:
    """Each unknown's place in SuperLU's order. An incomplete factor that keeps nothing finds it cheaply."""
    links = scipy.sparse.csc_array((np.ones(len(one)), (one, other)), (size, size))
    matrix = (links + links.T + 1e3 * size * scipy.sparse.eye_array(size)).tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    options = {"SymmetricMode": True}
    found = scipy.sparse.linalg.spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=2,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options=options,
    )
    return np.asarray(found.perm_c, np.int64)
