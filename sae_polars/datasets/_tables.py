"""Loading the shipped tables."""

from pathlib import Path
from typing import Literal, TypeAlias, get_args

import polars as pl

from sae_polars.core.arguments import choice

Sample: TypeAlias = Literal["simple", "stratified", "one_stage", "two_stage"]
_FILES = ("schools", *(f"schools_{sample}" for sample in get_args(Sample)))


def path(name: str) -> Path:
    """The CSV file of "schools" or of a sample, such as "schools_stratified"."""
    choice("name", name, _FILES)
    return Path(__file__).with_name(f"{name}.csv")


def schools() -> pl.DataFrame:
    """All 6,194 California schools with at least 100 students, in 57 counties, in the year 2000.

    Public data of the California Department of Education, as distributed with R's survey package.

    Columns: `school`, `district`, `county`, `type`; `score` (the Academic Performance Index), `score_1999`
    and `met_target`; the percentages `meals` (students eligible for subsidised meals), `english_learners`
    and `college_parents`; `tested` and `enrolment` (students; the latter has nulls).
    """
    return pl.read_csv(path("schools"), infer_schema_length=None)


def schools_sample(sample: Sample = "stratified") -> pl.DataFrame:
    """A published sample of `schools`, with its columns, `weight` and `fpc`.

    - "simple": 200 schools at random.
    - "stratified": 200 schools within the strata `type`.
    - "one_stage": all 183 schools of 15 districts; `fpc` counts districts.
    - "two_stage": 126 schools of 40 districts; `fpc_schools` counts the schools of the district.
    """
    choice("sample", sample, Sample)
    frame = pl.read_csv(path(f"schools_{sample}"), infer_schema_length=None)
    return frame.with_columns(pl.col("weight").cast(pl.Float64))


def nhanes_obesity() -> pl.DataFrame:
    """Obese adolescents (`obese`) among those examined (`n`) in twelve domains of NHANES III.

    Figures of the US National Center for Health Statistics, from Table 1 of Nandram and Sayit (2011),
    Survey Methodology 37(2). The domains cross school, ethnicity and sex; `domain` is their number there.
    """
    obese = [4, 2, 10, 5, 10, 12, 8, 5, 28, 10, 16, 20]
    examined = [47, 29, 44, 62, 74, 69, 79, 62, 123, 111, 122, 137]
    return pl.DataFrame({"domain": range(1, 13), "obese": obese, "n": examined})
