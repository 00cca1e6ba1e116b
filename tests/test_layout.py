"""Imports run downward only, and the import of the package stays light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sae_polars

PACKAGE = Path(sae_polars.__file__).parent
FLOOR = {"kernels": 0, "core": 1, "io": 2, "datasets": 2, "survey": 2}
FLOOR |= {"area": 3, "unit": 3, "indirect": 4, "bayes": 4, "publish": 5}
MODULES = [path for folder in FLOOR for path in sorted((PACKAGE / folder).rglob("*.py"))]


def imported(node):
    """The modules imported at run time under a node."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


@pytest.mark.parametrize("folder", FLOOR)
def test_imports_run_downward(folder):
    for path in (path for path in MODULES if path.relative_to(PACKAGE).parts[0] == folder):
        for name in imported(ast.parse(path.read_text(encoding="utf-8"))):
            top, _, rest = name.partition(".")
            target = rest.partition(".")[0]
            if top == "sae_polars" and target != folder:
                assert FLOOR.get(target, 9) < FLOOR[folder], f"{path.name} imports {name}"
            assert not (folder == "kernels" and top == "polars"), path.name


def test_import_loads_no_heavy_or_optional_package():
    code = "import sys, sae_polars; print(*sys.modules)"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=PACKAGE.parent)
    heavy = {
        "numba",
        "tqdm",
        "scipy.special",
        "scipy.linalg",
        "scipy.sparse",
        "scipy.stats",
        "scipy.optimize",
    }
    extras = {"altair", "vl_convert", "fastexcel", "xlsxwriter", "polars_readstat", "arviz", "dask", "pandas"}
    assert "sae_polars" in found.stdout.split()
    assert not (heavy | extras) & set(found.stdout.split())
