"""Matching the rows of two tables by key, whatever the dtypes of the keys."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError, counted, listing, warn
from sae_polars.core.rules import enforce, key_listing, present
from sae_polars.core.terms import is_text
from sae_polars.core.types import Ints

_POSITION = SCRATCH + "position"
_FEW_ROWS = 1_000


def require_keys(table: pl.DataFrame, keys: Sequence[str], name: str = "", remedy: str = "") -> None:
    """Refuse null keys, and keys that stand in more than one row."""
    if not keys:
        return
    columns = [table.get_column(key) for key in keys]
    if any(column.null_count() or (column.dtype.is_float() and column.is_nan().any()) for column in columns):
        enforce(table, [present(column.name, column.dtype) for column in columns], table=name)
    found = pl.DataFrame(columns)
    if len(columns) == 1:
        distinct = columns[0].n_unique() == table.height
    else:
        hashes = np.sort(found.hash_rows().to_numpy())
        distinct = bool((hashes[1:] != hashes[:-1]).all()) or found.n_unique() == table.height
    if not distinct:
        repeated = found.filter(found.is_duplicated()).unique().sort(keys)
        raise DataError(
            f"In {name or 'the frame'}, {counted(repeated.height, 'key')} of {listing(keys)} "
            f"{'is' if repeated.height == 1 else 'are'} duplicated: {key_listing(repeated)}. "
            f"{remedy or 'Keep one row for each.'}"
        )


def match_keys(
    left: pl.DataFrame, right: pl.DataFrame, left_name: str, right_name: str, *, overlap: bool = True
) -> Ints:
    """For each row of `left`, its position in `right`, or -1.

    Both frames hold only key columns, in the same order, and `right` has no duplicates. Keys that differ
    only in spelling ("1" and "01") are an error rather than strangers. So is a total lack of matches,
    unless `overlap` is false.
    """
    if not left.width:
        return np.zeros(left.height, np.int64)
    pairs = [
        comparable(one, other, left_name, right_name)
        for one, other in zip(left.get_columns(), right.get_columns(), strict=True)
    ]
    position = _positions([pair[0] for pair in pairs], [pair[1] for pair in pairs])
    lost = position < 0
    if not lost.any():
        return position
    spare = np.ones(right.height, bool)
    spare[position[~lost]] = False
    alike = _positions(
        [_loosely(pair[0].filter(lost)) for pair in pairs],
        [_loosely(pair[1].filter(spare)) for pair in pairs],
    )
    if (alike >= 0).any():
        near = alike >= 0
        raise DataError(
            f"Keys of {listing(left.columns)} are spelled differently: {left_name} has "
            f"{key_listing(left.filter(lost).filter(near))} where {right_name} has "
            f"{key_listing(right.filter(spare)[alike[near]])}. Spell them alike in both."
        )
    if overlap and lost.all():
        raise DataError(
            f"No key of {listing(left.columns)} matches: {left_name} has {key_listing(left)}, and "
            f"{right_name} has {key_listing(right) or 'no rows'}. Give both the same codes."
        )
    return position


def locate_sampled(domains: pl.DataFrame, sampled: pl.DataFrame, name: str, *, quiet: bool = False) -> Ints:
    """For each of the `domains` of a population or census, its position among the `sampled` keys, or -1.

    Sampled domains that the table lacks are listed in a warning, unless `quiet`.
    """
    position = match_keys(domains, sampled, name, "the sample", overlap=not quiet)
    lacking = np.ones(sampled.height, bool)
    lacking[position[position >= 0]] = False
    if lacking.any() and not quiet:
        warn(
            f"{name} lacks {counted(int(lacking.sum()), 'sampled domain')}: "
            f"{key_listing(sampled.filter(lacking))}. They serve the fit but get no estimate."
        )
    return position


def comparable(left: pl.Series, right: pl.Series, left_name: str, right_name: str) -> tuple[pl.Series, ...]:
    """Two key columns in one dtype. Text that is no number becomes null beside a numeric key."""
    one, other = left.dtype, right.dtype
    if is_text(one) and is_text(other):
        return left.cast(pl.String), right.cast(pl.String)
    if one == other:
        return left, right
    if one == pl.Null or other == pl.Null:
        shared = other if one == pl.Null else one
        return left.cast(shared), right.cast(shared)
    if one.is_integer() and other.is_integer():
        wide = pl.Int128 if {one, other} & {pl.UInt64(), pl.Int128()} else pl.Int64
        return left.cast(wide), right.cast(wide)
    if all(dtype.is_numeric() or dtype == pl.Boolean for dtype in (one, other)):
        return left.cast(pl.Float64), right.cast(pl.Float64)
    if one.is_temporal() and other.is_temporal() and {type(one), type(other)} <= {pl.Date, pl.Datetime}:
        return left.dt.epoch("us"), right.dt.epoch("us")
    if is_text(one):
        return _parsed(left, right, left_name, right_name)
    if is_text(other):
        return _parsed(right, left, right_name, left_name)[::-1]
    raise DataError(
        f"Key {left.name!r} is {one} in {left_name} ({listing(left.unique().sort())}) but {other} in "
        f"{right_name} ({listing(right.unique().sort())}). Cast both to one type."
    )


def _parsed(text: pl.Series, other: pl.Series, text_name: str, other_name: str) -> tuple[pl.Series, ...]:
    """Read a text key as the other side's kind, provided no two spellings collapse into one value."""
    text = text.cast(pl.String)
    if other.dtype.is_numeric():
        kind = pl.Int128 if other.dtype.is_integer() else pl.Float64
        parsed, target = text.str.strip_chars().cast(kind, strict=False), other.cast(kind)
    else:
        parsed, target = text.str.to_lowercase(), other.cast(pl.String).str.to_lowercase()
    spellings = pl.DataFrame({"text": text, "value": parsed}).drop_nulls().unique()
    clashes = spellings.filter(pl.col("value").is_duplicated()).sort("value", "text")
    if clashes.height:
        raise DataError(
            f"Key {text.name!r} is ambiguous: {text_name} has {listing(clashes['text'])}, which are the same "
            f"in {other_name}, where it is {other.dtype} ({listing(other.unique().sort())}). "
            "Use text in both."
        )
    return parsed, target


def _loosely(key: pl.Series) -> pl.Series:
    if key.dtype != pl.String:
        return key
    return key.str.strip_chars().str.to_lowercase().str.strip_chars_start("0")


def _positions(left: list[pl.Series], right: list[pl.Series]) -> Ints:
    if len(left[0]) + len(right[0]) <= _FEW_ROWS and all(
        key.dtype.is_integer() or key.dtype == pl.String for key in left
    ):
        # A join takes longer to start than a dictionary takes to finish, and `over=` matches once a group.
        rows = enumerate(zip(*(key.to_list() for key in right), strict=True))
        places = {row: index for index, row in rows if None not in row}
        return np.array(
            [places.get(row, -1) for row in zip(*(key.to_list() for key in left), strict=True)], np.int64
        )
    names = [str(i) for i in range(len(left))]
    wanted = pl.DataFrame(dict(zip(names, left, strict=True)))
    known = pl.DataFrame(dict(zip(names, right, strict=True))).with_row_index(_POSITION)
    found = wanted.join(known.unique(names), on=names, how="left", maintain_order="left")
    return found[_POSITION].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)
