"""How a verb describes itself to the contract suite. Each module in `cases/` lists some in `CASES`."""

import importlib
import pkgutil
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl


@dataclass(frozen=True)
class Case:
    """A small, quick, valid call of one verb. Seed whatever is random."""

    verb: str
    frame: pl.DataFrame
    first: object
    options: dict = field(default_factory=dict)
    label: str = ""
    # True if the result has the input's rows; False if it has one row a domain, sorted by key.
    keeps_rows: bool = True
    # How many consecutive result rows each input row gives, where it gives one for each outcome.
    outcomes: int = 1
    # False for verbs that give weights or covariate means rather than estimates.
    standard: bool = True
    # Columns that may be shifted by 1e6 and rescaled, in the frame and in side tables, to no effect.
    covariates: tuple = ()
    # Factors that change the outcome's unit; estimates must then be ten times as large.
    rescaled: dict = field(default_factory=dict)
    # A numeric column of the frame in which an infinite value must be refused by name.
    numeric: str | None = None
    tolerance: float = 1e-9

    @property
    def name(self):
        return f"{self.verb}-{self.label}" if self.label else self.verb


def all_cases():
    modules = pkgutil.iter_modules([str(Path(__file__).parent / "cases")])
    return [
        case
        for item in modules
        for case in importlib.import_module(f"tests.contract.cases.{item.name}").CASES
    ]
