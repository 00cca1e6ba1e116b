"""From estimates to a release: benchmarking, checks, plots and reports."""

from sae_polars.core.publishing import IMPLEMENTATIONS
from sae_polars.publish.aggregation import aggregate
from sae_polars.publish.benchmarking import benchmark
from sae_polars.publish.comparison import compare_fits
from sae_polars.publish.covariates import compare_covariates
from sae_polars.publish.diagnostics import Diagnostics, diagnose
from sae_polars.publish.evaluation import evaluate
from sae_polars.publish.excel import write_excel
from sae_polars.publish.plots import Plots
from sae_polars.publish.quality import flag_quality
from sae_polars.publish.report import write_report
from sae_polars.publish.sampling import SamplingPlan
from sae_polars.publish.simulation import Simulation, simulate

IMPLEMENTATIONS.update(diagnostics=diagnose, plot=Plots, report=write_report, write_excel=write_excel)

__all__ = [
    "Diagnostics",
    "Plots",
    "SamplingPlan",
    "Simulation",
    "aggregate",
    "benchmark",
    "compare_covariates",
    "compare_fits",
    "evaluate",
    "flag_quality",
    "simulate",
    "write_excel",
]
