"""`executor=` on a real Dask cluster of worker processes, on loopback only."""

import os
import signal
import threading
from concurrent.futures import Executor
from functools import partial

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.samples import areas, needs_path_pruning

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("error::sae_polars.SaeWarning")

FILES = 6
MARGINS = {"sex": {"F": 31_000, "M": 29_000}, "x": 30_500}
DESIGN = {"strata": "stratum", "cluster": "psu"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Shuffled rows, so that every area and cluster is split across the files."""
    rng, count = np.random.default_rng(1), 6_000
    psu, x = rng.integers(0, 200, count), rng.uniform(size=count)
    income = np.exp(1 + x + rng.normal(0, 0.3, 20)[psu % 20] + rng.normal(0, 0.5, count))
    rows = pl.DataFrame(
        {
            "area": psu % 20,
            "stratum": psu % 3,
            "psu": psu,
            "sex": rng.choice(["F", "M"], count),
            "x": x,
            "w": rng.uniform(5, 15, count),
            "y": income,
        }
    )
    folder = tmp_path_factory.mktemp("survey")
    for index, part in enumerate(rows.iter_slices(count // FILES)):
        part.write_parquet(folder / f"{index}.parquet")
    return folder / "*.parquet"


class Watched(Executor):
    """The cluster's executor. It counts tasks, and can have a worker killed in the middle of one."""

    def __init__(self, client, marker=None):
        self.inner, self.marker, self.tasks, self.lock = (
            client.get_executor(pure=False),
            marker,
            0,
            threading.Lock(),
        )

    def submit(self, function, /, *args, **options):
        with self.lock:
            self.tasks += 1
            marker = self.marker if self.tasks == 3 else None

        def task():
            if marker and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*args, **options)

        return self.inner.submit(task)


def direct(files, **remote):
    return pl.scan_parquet(files).sae.direct(
        ["y", "x"], domain="area", design=sae.Design(weight="w", **DESIGN), **remote
    )


def calibrate(files, **remote):
    return pl.scan_parquet(files).sae.calibrate(MARGINS, weight="w", method="raking", **remote)


def rake_then_direct(files, **remote):
    design = sae.Design(weight="calibrated_weight", base_weight="w", calibrated_on=["sex"], **DESIGN)
    rows = pl.scan_parquet(files, include_file_paths="file").filter(pl.col("x") > 0.05)
    raked = rows.sae.rake({"sex": MARGINS["sex"]}, weight="w", **remote)
    return raked.sae.direct("y", domain="area", design=design, **remote)


def nested_error(files, **remote):
    rows = pl.scan_parquet(files)
    population = rows.sae.population_means(["x", "sex"], domain="area", **remote)
    options = {"mse": "bootstrap", "replicates": 60, "seed": 1}
    return rows.sae.nested_error(
        "y", x=["x", "sex"], domain="area", population=population, **options, **remote
    )


def ebp(files, **remote):
    rows = pl.scan_parquet(files)
    options = {"threshold": 3.0, "mse": "bootstrap", "replicates": 10, "seed": 1, "draws": 5}
    indicators = ["mean", "headcount", "poverty_gap", "gini"]
    sample = rows.head(500).collect().lazy()
    return sample.sae.ebp("y", x="x", domain="area", census=rows, indicators=indicators, **options, **remote)


def bootstrap(_, **remote):
    options = {"mse": "bootstrap", "replicates": 150, "seed": 1}
    return areas().lazy().sae.fay_herriot("y", variance="v", x="x1", domain="area", **options, **remote)


def same(got, want):
    assert_frame_equal(got, want, rel_tol=1e-12, abs_tol=0)


@pytest.mark.parametrize(
    "query",
    [
        direct,
        calibrate,
        pytest.param(rake_then_direct, marks=needs_path_pruning),
        nested_error,
        ebp,
        bootstrap,
    ],
)
def test_cluster_gives_the_local_result(query, files, client):
    executor = Watched(client)
    lazy = query(files, executor=executor)
    assert executor.tasks == 0
    same(lazy.collect(), query(files).collect())
    assert executor.tasks >= FILES


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("query", [direct, bootstrap])
def test_result_survives_a_killed_worker(query, files, client, tmp_path):
    client.wait_for_workers(2)
    executor = Watched(client, tmp_path / "killed")
    same(query(files, executor=executor).collect(), query(files).collect())
    assert executor.marker.exists()


def test_simulation_on_the_cluster_gives_the_local_scores(client):
    schools, plan = sae.datasets.schools(), sae.SamplingPlan(units=300)
    estimators = {"direct": partial(sae.direct, y="score", domain="type", design=plan.design)}
    truth = schools.group_by("type").agg(truth=pl.col("score").mean())
    study = partial(
        sae.simulate, schools, estimators, plan=plan, truth=truth, domain="type", replicates=30, seed=1
    )
    executor = Watched(client)
    assert_frame_equal(study(executor=executor).scores, study().scores, rel_tol=1e-12, abs_tol=1e-12)
    assert executor.tasks > 1
