"""From estimates to a release: benchmarking, checks, plots and reports."""

from sae_polars.core.publishing import IMPLEMENTATIONS
from sae_polars.publish.aggregation import aggregate
from sae_polars.publish.benchmarking import benchmark
from sae_polars.publish.diagnostics import Diagnostics, diagnose
from sae_polars.publish.evaluation import evaluate
from sae_polars.publish.quality import flag_quality

IMPLEMENTATIONS.update(diagnostics=diagnose)

__all__ = ["Diagnostics", "aggregate", "benchmark", "evaluate", "flag_quality"]
