"""Start-up in a new process: the import, and a first Fay-Herriot fit with a warm and an empty cache."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases.fay_herriot import areas
from benchmarks.harness import PEER_ENVIRONMENTS, Row, Timing, at_most, duration

READ = "import polars as pl; areas = pl.read_parquet('areas.parquet'); x = areas.columns[3:]\n"
OURS = READ + "import sae_polars as sae; sae.fay_herriot(areas, 'y', variance='v', x=x, domain='area')"
THEIRS = READ + (
    "from svy_sae.models import AreaLevel\n"
    "AreaLevel(areas).fh(y='y', x=x, variance='v', area='area', method='reml')"
)


def process(python: str | Path, code: str, folder: str, cache: str) -> Timing:
    """One process, whose compiled kernels are cached under `cache`."""
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(Path(folder, cache)))
    start = time.perf_counter()
    child = subprocess.Popen([python, "-c", code], cwd=folder, env=os.environ | places)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    if status:
        raise RuntimeError(f"The process failed: {code}")
    return Timing(time.perf_counter() - start, usage.ru_maxrss * 1024)


def best(python: str | Path, code: str, folder: str, caches: list[str]) -> Timing:
    return min((process(python, code, folder, cache) for cache in caches), key=lambda timing: timing.seconds)


def rows() -> Iterator[Row]:
    peer = PEER_ENVIRONMENTS / "svy-sae" / "bin" / "python"
    with tempfile.TemporaryDirectory() as folder:
        areas(3_000).write_parquet(Path(folder, "areas.parquet"))
        bare, ours = (
            best(sys.executable, f"import {name}", folder, ["a"] * 7) for name in ("polars", "sae_polars")
        )
        more = ours.seconds - bare.seconds
        result = f"{duration(more)} more than Polars ({duration(bare.seconds)})"
        yield Row("Import", ours, result, "at most 0.3 s more", more <= 0.3)
        for state, caches, limit in (("empty", ["a", "b"], 1.0), ("warm", ["a"] * 3, 0.5)):
            work, ours = (
                f"Import and first Fay-Herriot fit, {state} cache",
                best(sys.executable, OURS, folder, caches),
            )
            if peer.exists():
                yield at_most(work, ours, "svy-sae", best(peer, THEIRS, folder, caches).seconds, limit)
            else:
                yield Row(work, ours, "svy-sae is not installed", f"at most {limit:g}×", None)
