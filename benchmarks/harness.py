"""Timing, peak memory and peers, for the modules in `cases/`."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

HERE = Path(__file__).parent
PEER_ENVIRONMENTS = Path(os.environ.get("SAE_PEERS", HERE.parent / ".venv-peers"))
GB = 1e9


@dataclass(frozen=True)
class Timing:
    seconds: float
    peak_bytes: float


@dataclass(frozen=True)
class Row:
    """One line of the table. `met` is None where a peer is not installed."""

    work: str
    timing: Timing
    result: str
    target: str
    met: bool | None


def measure(work: Callable[[], object], repeats: int = 5, warm: bool = True) -> Timing:
    """The best time of `repeats` calls, and the whole process's peak memory during them."""
    if warm:
        work()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Timing(min(times), _peak_bytes())


def isolated(work: Callable[..., object], *arguments: Any) -> Timing:
    """One call of a module-level function in a new process, whose memory holds nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, partial(work, *arguments), 1, False).result()


def peer(
    script: str, needs: str, tables: Mapping[str, pl.DataFrame], *arguments: object
) -> tuple[float, pl.DataFrame] | None:
    """Run `peers/<script> FOLDER ARGUMENTS…`; None if the package that it `needs` is not installed.

    The folder holds the tables (Parquet for Python, CSV for R). The script writes `answer.csv` there and
    prints its best warm time, in seconds, as its last line.
    """
    in_r = script.endswith(".R")
    program = shutil.which("Rscript" if in_r else PEER_ENVIRONMENTS / needs / "bin" / "python")
    if program is None:
        return None
    if in_r and subprocess.run([program, "-e", f"library({needs})"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, table in tables.items():
            if in_r:
                table.write_csv(folder / f"{label}.csv")
            else:
                table.write_parquet(folder / f"{label}.parquet")
        command = [program, str(HERE / "peers" / script), name, *map(str, arguments)]
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        return float(printed.split()[-1]), pl.read_csv(folder / "answer.csv", infer_schema_length=None)


def agree(ours: Any, theirs: Any, tolerance: float) -> None:
    """Stop unless two answers agree: a fast wrong answer is no result."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * np.nanmean(np.abs(theirs)))


def faster(work: str, timing: Timing, name: str, seconds: float | None, target: float) -> Row:
    """A row whose target is a speed-up over a peer."""
    if seconds is None:
        return Row(work, timing, f"{name} is not installed", f"{target:g}× faster", None)
    ratio = seconds / timing.seconds
    result = f"{ratio:,.{int(ratio < 20)}f}× faster than {name} ({duration(seconds)})"
    return Row(work, timing, result, f"{target:g}× faster", ratio >= target)


def at_most(work: str, timing: Timing, name: str, seconds: float, limit: float) -> Row:
    """A row whose target is a multiple of another measurement."""
    ratio = timing.seconds / seconds
    return Row(
        work, timing, f"{ratio:.2f}× {name} ({duration(seconds)})", f"at most {limit:g}×", ratio <= limit
    )


def within_memory(work: str, timing: Timing, gigabytes: float) -> Row:
    """A row whose target is peak memory. Take the timing with `isolated`."""
    used = timing.peak_bytes / GB
    return Row(work, timing, f"{used:.2f} GB", f"under {gigabytes:g} GB", used < gigabytes)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _peak_bytes() -> float:
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return 1024 * float(line.split()[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
