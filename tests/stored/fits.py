"""Fits as a release stored them. `python -m tests.stored.fits` writes the file of a new stored format."""

import lzma
import pickle
import warnings
from contextlib import suppress
from pathlib import Path

import polars as pl
import polars.selectors as cs

import sae_polars as sae
from sae_polars.core.fit import STORED_FORMAT
from tests.contract.case import all_cases

FOLDER = Path(__file__).parent


def numbers(table):
    return table.select(cs.float().sum()).row(0, named=True) if table.select(cs.float()).width else {}


def contents(fit, new):
    """Sums of everything that a fit can be asked for, as plain numbers."""
    tables = {"estimates": fit.estimates, "coefficients": fit.coefficients, **fit.tables}
    with suppress(sae.SaeError):
        tables["predicted"] = fit.predict(new)
    found = {
        (name, column): value for name, table in tables.items() for column, value in numbers(table).items()
    }
    found |= {("parameters", name): value for name, value in fit.parameters.items()}
    if isinstance(fit, sae.BayesFit):
        found["draws", "count"] = fit.draws().size
    return found


def write():
    stored = {}
    for case in (case for case in all_cases() if case.verb in dir(sae.fit)):
        first = () if case.first is None else (case.first,)
        fit = getattr(sae.fit, case.verb)(case.frame, *first, **case.options)
        new = case.options.get("census", case.options.get("population", case.frame))
        stored[case.name] = (pickle.dumps((fit, new)), contents(fit, new))
    with lzma.open(FOLDER / f"format_{STORED_FORMAT}.xz", "xb") as file:
        pickle.dump((pl.__version__, stored), file)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaeWarning)
    write()
