"""Small area estimation on Polars. Importing the package registers `.sae` on DataFrames and LazyFrames.

Public is what `dir(sae_polars)` lists. The subpackages are private, apart from `fit` and `datasets`.
"""

import typing as _typing

from sae_polars import _catalogue
from sae_polars import datasets as datasets
from sae_polars import fit as fit
from sae_polars import namespace as _namespace  # noqa: F401
from sae_polars.core.errors import ArgumentError as ArgumentError
from sae_polars.core.errors import BoundaryWarning as BoundaryWarning
from sae_polars.core.errors import ConvergenceError as ConvergenceError
from sae_polars.core.errors import ConvergenceWarning as ConvergenceWarning
from sae_polars.core.errors import DataError as DataError
from sae_polars.core.errors import MissingExtraError as MissingExtraError
from sae_polars.core.errors import SaeError as SaeError
from sae_polars.core.errors import SaeWarning as SaeWarning

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    # ruff: noqa: F403
    from sae_polars.area import *
    from sae_polars.area.correlated import *
    from sae_polars.bayes import *
    from sae_polars.core.fit import Fit as Fit
    from sae_polars.indirect import *
    from sae_polars.io import *
    from sae_polars.publish import *
    from sae_polars.survey import *
    from sae_polars.survey.calibration import *
    from sae_polars.unit import *
    from sae_polars.unit.poverty import *
else:
    _ERRORS = [name for name in dir() if name.endswith(("Error", "Warning"))]
    __all__ = sorted(["datasets", "fit", *_ERRORS, *_catalogue.HOMES])

    def __getattr__(name: str) -> object:
        if name not in _catalogue.HOMES:
            raise AttributeError(f"module 'sae_polars' has no attribute {name!r}")
        return globals().setdefault(name, _catalogue.load(name))

    def __dir__() -> list[str]:
        return __all__
