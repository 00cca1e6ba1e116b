"""Unusual homes: several threads, spawned processes, and an install where nothing can be written."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.samples import areas

FIT = partial(sae.fay_herriot, y="y", variance="v", x="x1", mse="bootstrap", replicates=50, seed=1)
TABLES = [areas(seed=seed) for seed in range(6)]


def test_lazy_fits_from_several_threads():
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda table: FIT(table.lazy()).collect(), TABLES))
    for table, result in zip(TABLES, results, strict=True):
        assert_frame_equal(result, FIT(table))


def test_spawned_processes_as_callers_and_as_workers():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_frame_equal(pool.submit(FIT, TABLES[0]).result(), FIT(TABLES[0]))
        assert_frame_equal(FIT(TABLES[0], executor=pool), FIT(TABLES[0]))


def test_first_fit_from_several_threads_with_no_writable_cache(tmp_path):
    """Files stand where the cache folders would go, which stops even the superuser."""
    package = tmp_path / "sae_polars"
    shutil.copytree(Path(sae.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "kernels" / "__pycache__"
    blocked.touch()
    code = (
        "import polars as pl, sae_polars as sae\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "frame = pl.DataFrame({'estimate': [1.0, 2.0, 6.0], 'mse': 1.0})\n"
        "fits = list(ThreadPoolExecutor(4).map(lambda _: frame.sae.fit.fay_herriot(), range(4)))\n"
        "print(sae.__file__, *{round(fit.parameters['sigma2_v'], 9) for fit in fits}, sep='\\n')"
    )
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    environment = os.environ | places | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [str(package / "__init__.py"), "6.0"], done.stderr
    assert not list(tmp_path.rglob("*.nbi"))


def test_parallel_branches_do_not_starve_polars_threads(tmp_path):
    """The in-memory engine runs each branch on a thread of its pool, and here the pool has one."""
    sae.datasets.schools_sample().write_parquet(tmp_path / "rows.parquet")
    code = (
        "import polars as pl, sae_polars as sae\n"
        "rows = pl.scan_parquet('rows.parquet')\n"
        "branches = [rows.sae.direct(y, domain='type') for y in ('score', 'meals')]\n"
        "print(pl.concat(branches).collect(engine='in-memory').height)\n"
        "broken = rows.sae.direct('score', design=sae.Design(-pl.col('weight')))\n"
        "try: pl.collect_all([*branches, broken], engine='in-memory')\n"
        "except sae.DataError: print('refused')"
    )
    environment = os.environ | {
        "POLARS_MAX_THREADS": "1",
        "PYTHONPATH": str(Path(sae.__file__).parent.parent),
    }
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.stdout.split() == ["6", "refused"], done.stderr
