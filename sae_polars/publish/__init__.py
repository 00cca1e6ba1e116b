"""From estimates to a release: benchmarking, checks, plots and reports."""

from sae_polars.publish.aggregation import aggregate
from sae_polars.publish.benchmarking import benchmark
from sae_polars.publish.evaluation import evaluate
from sae_polars.publish.quality import flag_quality

__all__ = ["aggregate", "benchmark", "evaluate", "flag_quality"]
