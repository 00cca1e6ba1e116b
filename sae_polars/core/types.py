"""Type names shared by the whole package."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

Frame: TypeAlias = pl.DataFrame | pl.LazyFrame
FrameT = TypeVar("FrameT", pl.DataFrame, pl.LazyFrame)

Column: TypeAlias = str | pl.Expr
Columns: TypeAlias = Column | Sequence[Column]
Names: TypeAlias = str | Sequence[str]

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
