"""The Cholesky factor L of a sparse matrix whose last columns fill in (Davis 2006).

The first `head` columns are sparse: column j has the sorted `rows[starts[j]:starts[j + 1]]`, the diagonal
first, with their values at the same places of a flat array. The rest is a dense `tail`, left to LAPACK,
with the entry of row i and column j ≤ i at `tail[j - head, i - head]`.

Unlike `sparse`, this keeps the triangular factor itself, which gives quadratic forms off the pattern, and it
also takes complex symmetric matrices (LL' with no conjugate), for complex-step derivatives.
"""

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel


@kernel
def elimination_tree(starts: Ints, columns: Ints, parent: Ints) -> None:
    """Fill `parent`, given for each row the `columns` of its entries left of the diagonal."""
    ancestor = np.empty(len(parent), np.int64)
    for i in range(len(parent)):
        parent[i] = ancestor[i] = -1
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while j != -1 and j < i:
                following = ancestor[j]
                ancestor[j] = i
                if following == -1:
                    parent[j] = i
                j = following


@kernel
def fill_pattern(starts: Ints, columns: Ints, parent: Ints, ends: Ints, rows: Ints, most: int) -> bool:
    """Advance `ends[j]` for each entry of L's first `len(ends)` columns, writing its row there if `rows`
    is not empty. Gives up, and returns false, past `most` entries."""
    head, count = len(ends), 0
    seen = np.empty(len(parent), np.int64)
    for i in range(len(parent)):
        seen[i] = -1
        for entry in range(starts[i] - 1, starts[i + 1]):
            j = i if entry < starts[i] else columns[entry]
            while j < head and seen[j] != i:
                seen[j] = i
                if len(rows):
                    rows[ends[j]] = i
                ends[j] += 1
                count += 1
                j = parent[j] if j < i else i
        if count > most:
            return False
    return True


@kernel
def eliminate(starts: Ints, rows: Ints, values: Floats, tail: Floats) -> float:
    """Overwrite the head with its factor and the tail with its Schur complement. Returns Σ log pivots."""
    head, total = len(starts) - 1, 0.0
    for j in range(head):
        first, end = starts[j], starts[j + 1]
        total += np.log(values[first])
        root = np.sqrt(values[first])
        for a in range(first, end):
            values[a] /= root
        for a in range(first + 1, end):
            k, factor = rows[a], values[a]
            if k >= head:
                for b in range(a, end):
                    tail[k - head, rows[b] - head] -= factor * values[b]
            else:
                at = starts[k]
                for b in range(a, end):
                    while rows[at] != rows[b]:
                        at += 1
                    values[at] -= factor * values[b]
    return total


@kernel
def forward(starts: Ints, rows: Ints, values: Floats, right: Floats) -> None:
    """Solve with the head of L, in place, for each column of `right`."""
    for j in range(len(starts) - 1):
        for c in range(right.shape[1]):
            right[j, c] /= values[starts[j]]
        for a in range(starts[j] + 1, starts[j + 1]):
            for c in range(right.shape[1]):
                right[rows[a], c] -= values[a] * right[j, c]


@kernel
def backward(starts: Ints, rows: Ints, values: Floats, right: Floats) -> None:
    """Solve with the head of L', in place, once the tail's rows of `right` are solved."""
    for j in range(len(starts) - 2, -1, -1):
        for a in range(starts[j] + 1, starts[j + 1]):
            for c in range(right.shape[1]):
                right[j, c] -= values[a] * right[rows[a], c]
        for c in range(right.shape[1]):
            right[j, c] /= values[starts[j]]


@kernel
def selected_inverse(starts: Ints, rows: Ints, values: Floats, inverse: Floats, tail: Floats) -> None:
    """Fill the zeroed `inverse` on the head's pattern, given the inverse's `tail` (Takahashi's recursion)."""
    head = len(starts) - 1
    for j in range(head - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for a in range(first + 1, end):
            k, total = rows[a], 0.0
            at = starts[k] if k < head else 0
            for b in range(a, end):
                if k >= head:
                    entry = tail[k - head, rows[b] - head]
                else:
                    while rows[at] != rows[b]:
                        at += 1
                    entry = inverse[at]
                total += entry * values[b]
                if b > a:
                    inverse[b] += entry * values[a]
            inverse[a] += total
        diagonal = 1.0 / values[first]
        for a in range(first + 1, end):
            inverse[a] /= -values[first]
            diagonal -= inverse[a] * values[a]
        inverse[first] = diagonal / values[first]


@kernel
def quadratic_forms(
    starts: Ints, rows: Ints, values: Floats, tail: Floats, begins: Ints, places: Ints, entries: Floats
) -> Floats:
    """k'(LL')⁻¹k for each row k of a compressed sparse matrix, given the inverse's `tail`.

    Only the columns on the paths from k's entries up the elimination tree are visited.
    """
    head = len(starts) - 1
    size = head + len(tail)
    found, work = np.empty(len(begins) - 1, values.dtype), np.empty(size, values.dtype)
    seen, order, touched = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    for j in range(size):
        work[j], seen[j] = 0.0, -1
    for target in range(len(found)):
        top, count, total = head, 0, 0.0
        for entry in range(begins[target], begins[target + 1]):
            j, length = places[entry], 0
            work[j] += entries[entry]
            if j >= head and seen[j] != target:
                seen[j], touched[count] = target, j
                count += 1
            while j < head and seen[j] != target:
                seen[j], order[length] = target, j
                length += 1
                j = rows[starts[j] + 1] if starts[j + 1] - starts[j] > 1 else size
            while length > 0:
                top, length = top - 1, length - 1
                order[top] = order[length]
        for position in range(top, head):
            j = order[position]
            solved = work[j] / values[starts[j]]
            work[j] = 0.0
            total += solved * solved
            for a in range(starts[j] + 1, starts[j + 1]):
                i = rows[a]
                work[i] -= values[a] * solved
                if i >= head and seen[i] != target:
                    seen[i], touched[count] = target, i
                    count += 1
        for a in range(count):
            i = touched[a]
            for b in range(count):
                total += work[i] * tail[i - head, touched[b] - head] * work[touched[b]]
        for a in range(count):
            work[touched[a]] = 0.0
        found[target] = total
    return found
