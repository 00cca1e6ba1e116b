"""Small area estimation on Polars. Importing the package registers `.sae` on DataFrames and LazyFrames."""

# ruff: noqa: F403, I001, F401
from sae_polars.core.errors import (
    ArgumentError,
    BoundaryWarning,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    MissingExtraError,
    SaeError,
    SaeWarning,
)
from sae_polars.core.fit import Fit
from sae_polars import datasets
from sae_polars.io import *
from sae_polars.survey import *
from sae_polars.survey.calibration import *
from sae_polars.area import *
from sae_polars.area.correlated import *
from sae_polars.unit import *
from sae_polars.unit.poverty import *
from sae_polars.bayes import *
from sae_polars.indirect import *
from sae_polars.publish import *
from sae_polars import fit, namespace

__version__ = "0.1.0"
