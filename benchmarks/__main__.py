"""Run the benchmarks: `python -m benchmarks [--write] [CASE ...]`.

Each module of `cases/` has a generator `rows()`, and runs in a process of its own.
"""

import argparse
import importlib
import multiprocessing
import pkgutil
import re
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import GB, HERE, Row, duration

PAGE = HERE.parent / "docs" / "performance.md"
# Studies of accuracy, run by name. Their figures stand on the page of the method that they measure.
STUDIES = ("indirect_accuracy", "poverty_mse", "rates")
HEADER = ["| Work | Time | Peak memory | Result | Target | Met |", "|---|--:|--:|---|---|---|"]


def run_case(name: str) -> list[Row]:
    return list(importlib.import_module(f"benchmarks.cases.{name}").rows())


def line(row: Row) -> str:
    met = {True: "yes", False: "**no**", None: "not measured"}[row.met if row.met is None else bool(row.met)]
    cells = [
        row.work,
        duration(row.timing.seconds),
        f"{row.timing.peak_bytes / GB:.2f} GB",
        row.result,
        row.target,
    ]
    return f"| {' | '.join(cells)} | {met} |"


def write(name: str, lines: list[str]) -> None:
    """Replace one case's table in the manual, or add it at the end."""
    block = "\n".join([f"<!-- {name} -->", "", *HEADER, *lines, "", f"<!-- /{name} -->"])
    text, found = re.subn(
        f"<!-- {name} -->.*<!-- /{name} -->", lambda _: block, PAGE.read_text(encoding="utf-8"), flags=re.S
    )
    PAGE.write_text(text if found else f"{text}\n{block}\n", encoding="utf-8")


def main() -> None:
    names = [
        module.name for module in pkgutil.iter_modules([str(HERE / "cases")]) if module.name not in STUDIES
    ]
    parser = argparse.ArgumentParser(description="Time sae_polars beside its peers.")
    parser.add_argument("cases", nargs="*", help=f"default: {', '.join(names)}; also {', '.join(STUDIES)}")
    parser.add_argument("--write", action="store_true", help="put the results in docs/performance.md")
    arguments = parser.parse_args()
    print(*HEADER, sep="\n")
    for name in arguments.cases or names:
        # A worker can only find run_case under the module's importable name.
        task = importlib.import_module("benchmarks.__main__").run_case
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            lines = [line(row) for row in pool.submit(task, name).result()]
        print(*lines, sep="\n", flush=True)
        if arguments.write and name not in STUDIES:
            write(name, lines)


if __name__ == "__main__":
    main()
