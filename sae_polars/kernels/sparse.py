"""Factorisation, solves and the selected inverse of a sparse symmetric positive definite matrix.

Columns are grouped into panels. Panel s has the columns J = `first[s]:first[s + 1]` and, below them, the rows
R = `rows[start[s]:start[s + 1]]`. It is stored at `offset[s]` as a dense matrix of the rows J then R. After
`factorise` it holds P = A_JJ⁻¹ above U = A_RJ P, where A is what the earlier panels have left.
"""

import math

import numpy as np

from sae_polars.kernels.compiler import Floats, Ints, kernel
from sae_polars.kernels.linalg import inverse_root

_WIDEST = 48
_SMALL_SUBTREE = 12
_PADDING = 0.15  # The share of stored zeros that a wider panel is worth.


@kernel
def elimination_tree(indptr: Ints, indices: Ints, order: Ints, rank: Ints, tree: Ints) -> None:
    """Fill the rows of `tree` with each column's parent, count of rows below it, subtree size and postorder
    number. Column j is `order[j]` of the matrix, and `rank` is the inverse of `order`."""
    parent, below, size, post, mark = tree[0], tree[1], tree[2], tree[3], tree[4]
    count = len(order)
    for i in range(count):
        parent[i], below[i], size[i], mark[i] = -1, 0, 1, i
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = rank[indices[entry]]
            while j < i and mark[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                    size[i] += size[j]
                below[j] += 1
                mark[j] = i
                j = parent[j]
    free = count
    for j in range(count - 1, -1, -1):
        if parent[j] < 0:
            post[j] = free - 1
            free -= size[j]
        else:
            post[j] = mark[parent[j]] - 1
            mark[parent[j]] -= size[j]
        mark[j] = post[j]


@kernel
def split_panels(tree: Ints, first: Ints) -> int:
    """Fill `first` for a postordered tree, and return the number of panels."""
    parent, below, size = tree[0], tree[1], tree[2]
    count, panels, j = len(parent), 0, 0
    while j < count:
        first[panels] = j
        last = j
        if size[j] == 1:
            while parent[last] >= 0 and size[parent[last]] == parent[last] - j + 1 <= _SMALL_SUBTREE:
                last = parent[last]
        needed = 0
        for k in range(j, last + 1):
            needed += below[k] + 1
        while parent[last] == last + 1 and last + 1 - j < _WIDEST:
            width = last + 2 - j
            needed += below[last + 1] + 1
            stored = width * below[last + 1] + width * (width + 1) // 2
            if stored - needed > _PADDING * stored + 4 * _SMALL_SUBTREE:
                break
            last += 1
        panels, j = panels + 1, last + 1
    first[panels] = count
    return panels


@kernel
def panel_rows(
    indptr: Ints, indices: Ints, order: Ints, rank: Ints, panel: Ints, above: Ints, cursor: Ints, rows: Ints
) -> None:
    """Fill `rows`. `above` is each panel's parent and `cursor`, which is used up, a copy of `start`."""
    mark = np.zeros(len(above), np.int64)
    for i in range(len(order)):
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            s = panel[rank[indices[entry]]]
            while s < panel[i] and mark[s] != i:
                rows[cursor[s]] = i
                cursor[s] += 1
                mark[s] = i
                s = above[s]


@kernel
def _exchange(
    first: Ints,
    start: Ints,
    rows: Ints,
    offset: Ints,
    panel: Ints,
    s: int,
    store: Floats,
    square: Floats,
    read: np.bool_,
) -> None:
    """Read the block R × R of panel s from the later panels into `square`, or subtract `square` from them."""
    own = rows[start[s] : start[s + 1]]
    count, low = len(own), 0
    while low < count:
        t = panel[own[low]]
        width, high, cursor = first[t + 1] - first[t], low, start[t]
        while high < count and own[high] < first[t + 1]:
            high += 1
        for i in range(low, count):
            place = own[i] - first[t]
            if i >= high:
                while rows[cursor] != own[i]:
                    cursor += 1
                place = width + cursor - start[t]
            base = offset[t] + place * width - first[t]
            if read:
                for j in range(low, high):
                    value = store[np.uint64(base + own[j])]
                    square[i, j] = value
                    square[j, i] = value
            else:
                for j in range(low, high):
                    store[np.uint64(base + own[j])] -= square[i, j]
        low = high


@kernel
def factorise(first: Ints, start: Ints, rows: Ints, offset: Ints, panel: Ints, store: Floats) -> float:
    """Factorise in place. Returns the log-determinant, or NaN if the matrix is not positive definite."""
    total = 0.0
    for s in range(len(first) - 1):
        width, count = first[s + 1] - first[s], start[s + 1] - start[s]
        middle = offset[s] + width * width
        top = store[offset[s] : middle].reshape((width, width))
        root = np.zeros((width, width))
        if inverse_root(top, root, 1e-15) >= 0:
            return math.nan
        for j in range(width):
            total -= 2.0 * math.log(root[j, j])
        np.dot(root, root.T, top)
        if count:
            lower = store[middle : offset[s + 1]].reshape((count, width))
            half, square = np.empty((count, width)), np.empty((count, count))
            np.dot(lower, root, half)
            np.dot(half, root.T, lower)
            np.dot(half, half.T, square)
            _exchange(first, start, rows, offset, panel, s, store, square, np.False_)
    return total


@kernel
def invert(first: Ints, start: Ints, rows: Ints, offset: Ints, panel: Ints, store: Floats) -> None:
    """Replace a factor by the same entries of the inverse S, by the recursion of Takahashi:
    S_RJ = -S_RR U and S_JJ = P - U'S_RJ."""
    for s in range(len(first) - 2, -1, -1):
        width, count = first[s + 1] - first[s], start[s + 1] - start[s]
        if count:
            middle = offset[s] + width * width
            top = store[offset[s] : middle].reshape((width, width))
            lower = store[middle : offset[s + 1]].reshape((count, width))
            square, side, corner = (
                np.empty((count, count)),
                np.empty((count, width)),
                np.empty((width, width)),
            )
            _exchange(first, start, rows, offset, panel, s, store, square, np.True_)
            np.dot(square, lower, side)
            np.dot(lower.T, side, corner)
            for i in range(width):
                for j in range(width):
                    top[i, j] += 0.5 * (corner[i, j] + corner[j, i])
            for i in range(count):
                for j in range(width):
                    lower[i, j] = -side[i, j]


@kernel
def solve(first: Ints, start: Ints, rows: Ints, offset: Ints, store: Floats, right: Floats) -> None:
    """Replace each row of `right` by A⁻¹ times it."""
    own = np.empty(_WIDEST)
    for x in right:
        for s in range(len(first) - 1):
            width, columns = first[s + 1] - first[s], x[first[s] : first[s + 1]]
            for j in range(width):
                own[j] = columns[j]
            for i in range(width + start[s + 1] - start[s]):
                line, total = store[offset[s] + i * width : offset[s] + (i + 1) * width], 0.0
                for j in range(width):
                    total += line[j] * own[j]
                if i < width:
                    columns[i] = total
                else:
                    x[rows[start[s] + i - width]] -= total
        for s in range(len(first) - 2, -1, -1):
            width, columns = first[s + 1] - first[s], x[first[s] : first[s + 1]]
            for i in range(width, width + start[s + 1] - start[s]):
                line = store[offset[s] + i * width : offset[s] + (i + 1) * width]
                known = x[rows[start[s] + i - width]]
                for j in range(width):
                    columns[j] -= line[j] * known
