"""`neighbours=`: an edge list or a sparse matrix with keys, checked and aligned with a table's areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars.core import rules
from sae_polars.core.arguments import require, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.terms import floats, term
from sae_polars.core.types import Frame, Ints, Mask

Sparse: TypeAlias = Any
Neighbours: TypeAlias = Frame | tuple[Sparse, Sequence[Any] | pl.Series | pl.DataFrame]

_ENDS = ("from", "to")
_NAME = "neighbours"


@dataclass(frozen=True, eq=False)
class NeighbourList:
    """`neighbours=`, checked as far as that is possible without reading it."""

    source: Frame | Sparse
    labels: pl.Series | None

    @classmethod
    def bind(cls, neighbours: Neighbours, domain: Sequence[str]) -> "NeighbourList":
        if not domain:
            raise ArgumentError("neighbours= is matched to the areas by key. Name the key in domain=.")
        if isinstance(neighbours, pl.DataFrame | pl.LazyFrame):
            schema = schema_of(neighbours, _NAME)
            require(schema, _ENDS, _NAME, "the edge list")
            for end in _ENDS:
                _require_key_type(schema[end], domain, f"Column {end!r} of neighbours")
            if "weight" in schema:
                term("weight", schema, _NAME)
            return cls(neighbours, None)
        if not (isinstance(neighbours, tuple) and len(neighbours) == 2 and _is_matrix(neighbours[0])):
            raise ArgumentError(
                "neighbours= takes a frame with the columns 'from', 'to' and optionally 'weight', or a pair "
                "(matrix, keys): a SciPy sparse matrix and the key of each of its rows."
            )
        matrix, labels = neighbours[0], _labels(neighbours[1])
        if matrix.shape != (len(labels), len(labels)):
            raise ArgumentError(
                f"The matrix in neighbours= has shape {matrix.shape} but {counted(len(labels), 'key')}. "
                "It must be square, with one key a row."
            )
        _require_key_type(labels.dtype, domain, "The keys in neighbours=")
        return cls(matrix, labels)

    def edges(self) -> pl.DataFrame:
        """The edge list. A matrix of zeros and ones gives one without weights."""
        if self.labels is None:
            return collect(self.source)
        keys = _key_frame(self.labels)
        require_keys(keys, keys.columns, "the keys of neighbours")
        entries = scipy.sparse.coo_array(self.source, dtype=np.float64, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        edges = pl.DataFrame({"from": self.labels.gather(entries.row), "to": self.labels.gather(entries.col)})
        return edges if (entries.data == 1).all() else edges.with_columns(weight=entries.data)


@dataclass(frozen=True, eq=False)
class Graph:
    """Row i of `matrix` holds the weights of the neighbours of area i: ones, if not `weighted`."""

    matrix: Sparse
    weighted: bool

    @classmethod
    def of(cls, edges: pl.DataFrame, keys: pl.DataFrame) -> "Graph":
        """Align an edge list with distinct `keys`. If it has no pair in both directions, it is mirrored."""
        if edges.is_empty():
            raise DataError("neighbours has no edges. List the pairs of areas that are neighbours.")
        weighted = "weight" in edges.columns
        checks = [rules.present(end, edges.schema[end]) for end in _ENDS]
        if weighted:
            checks.append(rules.positive(term("weight", edges.schema, _NAME), or_zero=True))
        if edges.select(rules.any_broken(checks).any()).item():
            rules.enforce(edges, checks, table=_NAME)
        start, end = (_positions(edges.get_column(name), keys) for name in _ENDS)
        weight = floats(edges.get_column("weight")) if weighted else np.ones(edges.height)
        _require_sound_pairs(edges, start, end, weight > 0, keys.height)
        matrix = scipy.sparse.csr_array((weight, (start, end)), shape=(keys.height, keys.height))
        matrix.eliminate_zeros()
        if not matrix.nnz:
            raise DataError("Column 'weight' of neighbours is zero in every row. Correct it, or drop it.")
        if not matrix.multiply(matrix.T).nnz:
            matrix = (matrix + matrix.T).tocsr()
        return cls(matrix, weighted)

    @property
    def degree(self) -> Ints:
        """How many neighbours each area has."""
        return np.asarray(np.diff(self.matrix.indptr), np.int64)

    @property
    def islands(self) -> Mask:
        """The areas that are in no edge."""
        return np.asarray(self.degree + np.bincount(self.matrix.indices, minlength=len(self.degree)) == 0)

    @property
    def weights(self) -> Sparse:
        """W: the given weights, or else each row standardised to add up to one."""
        if self.weighted:
            return self.matrix
        return (scipy.sparse.diags_array(1.0 / np.maximum(self.degree, 1)) @ self.matrix).tocsr()


def _is_matrix(value: object) -> bool:
    return isinstance(value, np.ndarray) or bool(scipy.sparse.issparse(value))


def _labels(keys: Sequence[Any] | pl.Series | pl.DataFrame) -> pl.Series:
    if isinstance(keys, pl.DataFrame):
        return keys.to_series() if keys.width == 1 else keys.to_struct("key")
    if isinstance(keys, pl.Series | list | tuple | range | np.ndarray):
        try:
            return pl.Series("key", keys)
        except (TypeError, pl.exceptions.PolarsError) as error:
            raise ArgumentError("The keys in neighbours= are of several types. Give them one.") from error
    raise ArgumentError("The keys in neighbours= must be a list, a Series or a DataFrame of key columns.")


def _require_key_type(dtype: pl.DataType, domain: Sequence[str], what: str) -> None:
    if isinstance(dtype, pl.Struct):
        sound = {item.name for item in dtype.fields} == set(domain)
    else:
        sound = len(domain) == 1 and not dtype.is_nested()
    if not sound:
        wanted = "one key" if len(domain) == 1 else f"a struct of the keys {listing(domain)}"
        raise ArgumentError(f"{what} must hold {wanted}, not {dtype}.")


def _key_frame(labels: pl.Series) -> pl.DataFrame:
    return labels.struct.unnest() if isinstance(labels.dtype, pl.Struct) else labels.to_frame()


def _positions(labels: pl.Series, keys: pl.DataFrame) -> Ints:
    wanted = _key_frame(labels)
    wanted = wanted.select(keys.columns) if keys.width > 1 else wanted
    position = match_keys(wanted, keys, _NAME, "the frame")
    if (position < 0).any():
        unknown = wanted.filter(position < 0).unique().sort(wanted.columns)
        raise DataError(
            f"Column {labels.name!r} of neighbours has {counted(unknown.height, 'label')} that the frame "
            f"lacks: {rules.key_listing(unknown)}. Add those areas to the frame with a null estimate, so "
            "that they are predicted, or remove their edges."
        )
    return position


def _require_sound_pairs(edges: pl.DataFrame, start: Ints, end: Ints, counts: Mask, size: int) -> None:
    loops = (start == end) & counts
    if loops.any():
        found = edges.select("from").filter(loops)
        raise DataError(
            f"In neighbours, {counted(found.height, 'area is its', 'areas are their')} own neighbour: "
            f"{rules.key_listing(found)}. Remove those edges."
        )
    pairs = pl.Series(start * size + end)
    if pairs.n_unique() < len(pairs):
        found = edges.select(_ENDS).filter(pairs.is_duplicated()).unique(maintain_order=True)
        raise DataError(
            f"In neighbours, {counted(found.height, 'pair is', 'pairs are')} duplicated: "
            f"{rules.key_listing(found)}. Keep one row for each."
        )
