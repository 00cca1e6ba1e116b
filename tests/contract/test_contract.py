"""The rules that every registered verb keeps."""

import inspect
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars._catalogue import verb_names
from sae_polars.core.results import RESULT
from tests.contract.case import all_cases

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")

CASES = all_cases()
VERBS = {name: getattr(sae, name) for name in verb_names()}


def over_cases(keep=lambda case: True):
    chosen = [case for case in CASES if keep(case)]
    return pytest.mark.parametrize("case", chosen, ids=[case.name for case in chosen])


def takes(option):
    return lambda case: option in inspect.signature(VERBS[case.verb]).parameters


def fits(case):
    return case.verb in sae.fit.__all__


def run(case, frame=None, through=sae, tables=lambda table: table, **changes):
    """Call the verb, with `tables` applied to the main frame and to every side table."""

    def changed(value):
        if isinstance(value, pl.DataFrame):
            return tables(value)
        return [changed(item) for item in value] if isinstance(value, list) else value

    options = {name: changed(value) for name, value in {**case.options, **changes}.items()}
    first = () if case.first is None else (changed(case.first),)
    return getattr(through, case.verb)(tables(case.frame) if frame is None else frame, *first, **options)


RESULTS = {}


def expected(case):
    if case.name not in RESULTS:
        RESULTS[case.name] = run(case)
    return RESULTS[case.name]


def same(case, got, want, slack=1):
    assert_frame_equal(got, want, rel_tol=slack * case.tolerance, abs_tol=slack * case.tolerance * 1e-2)


def domain_of(case):
    domain = case.options.get("domain", [])
    return [domain] if isinstance(domain, str) else list(domain)


def test_every_verb_has_a_case():
    assert {case.verb for case in CASES} == set(VERBS)


@pytest.mark.parametrize("name", sorted(VERBS))
def test_options_are_keywords_and_documented(name):
    function = getattr(sae, name)
    options = list(inspect.signature(function).parameters.values())[1:]
    assert all(item.kind is item.KEYWORD_ONLY for item in options[1:])
    assert [item.name for item in options if item.name not in function.__doc__] == []
    assert getattr(pl.DataFrame().sae, name).__doc__ == function.__doc__
    assert pickle.loads(pickle.dumps(function)) is function


@over_cases()
def test_lazy_call_reads_nothing_and_knows_its_schema(case):
    reads = []

    def watched(table):
        return table.lazy().map_batches(lambda rows: reads.append(1) or rows, schema=table.schema)

    lazy = run(case, tables=watched)
    assert isinstance(lazy, pl.LazyFrame)
    assert lazy.collect_schema() == expected(case).schema
    assert not reads
    same(case, lazy.collect(), expected(case))


@over_cases()
def test_later_steps_do_not_change_the_result(case):
    want, lazy = expected(case), run(case, case.frame.lazy())
    key = next(iter(domain_of(case)), want.columns[0])
    keep = pl.col(key) == want[key][-1]
    last = want.select(cs.float()).columns[-1]
    same(case, lazy.filter(keep).collect(engine="streaming"), want.filter(keep))
    same(case, lazy.select(last).head(2).collect(engine="in-memory"), want.select(last).head(2))


@over_cases()
def test_namespace_is_the_function(case):
    first = () if case.first is None else (case.first,)
    same(case, getattr(case.frame.sae, case.verb)(*first, **case.options), expected(case))


@over_cases(fits)
def test_fit_is_frozen_readable_and_survives_pickling(case):
    first = () if case.first is None else (case.first,)
    fit = getattr(case.frame.lazy().sae.fit, case.verb)(*first, **case.options)
    assert isinstance(fit, sae.Fit)
    assert fit.verb == case.verb
    copy = pickle.loads(pickle.dumps(fit))
    same(case, copy.estimates, expected(case))
    assert_frame_equal(copy.coefficients, fit.coefficients)
    assert dict(copy.parameters) == dict(fit.parameters)
    assert set(copy.tables) == set(fit.tables)
    assert case.verb in repr(copy)
    assert case.verb in copy._repr_html_()
    with pytest.raises(FrozenInstanceError):
        fit.method = "other"


@over_cases(lambda case: case.standard)
def test_result_shape(case):
    result = expected(case)
    assert {name: result.schema[name] for name in [*RESULT, "note"]} == {**RESULT, "note": pl.String}
    assert not any(result.select((~cs.float().is_finite()).any()).row(0))
    known = result.drop_nulls("mse")
    assert (known["mse"] >= 0).all()
    assert known["se"].to_numpy() == pytest.approx(known["mse"].sqrt().to_numpy())
    nonzero = known.filter(pl.col("estimate") != 0)
    assert nonzero["cv"].to_numpy() == pytest.approx((nonzero["se"] / nonzero["estimate"].abs()).to_numpy())
    assert (known["lower"] <= known["upper"]).all()
    unexplained = pl.any_horizontal(pl.col("estimate", "mse", "lower").is_null()) & pl.col("note").is_null()
    assert result.filter(unexplained).is_empty()
    if "gamma" in result.columns:
        assert result["gamma"].drop_nulls().is_between(0, 1).all()


@over_cases(lambda case: case.standard and takes("level")(case))
def test_level_sets_the_interval(case):
    wide, narrow = expected(case), run(case, level=0.5)
    if wide["lower"].null_count() < wide.height:
        assert (narrow["upper"] - narrow["lower"]).sum() < (wide["upper"] - wide["lower"]).sum()
    with pytest.raises(sae.ArgumentError, match="level"):
        run(case, case.frame.lazy(), level=95)


@over_cases()
def test_rows_and_keys(case):
    result, domain = expected(case), domain_of(case)
    if case.keeps_rows:
        kept = [name for name in case.frame.columns if name not in [*RESULT, "note", "gamma", "synthetic"]]
        if case.outcomes > 1:
            kept = [name for name in kept if name in result.columns]
        repeated = case.frame[np.arange(case.frame.height).repeat(case.outcomes)]
        assert_frame_equal(result.select(kept), repeated.select(kept))
    else:
        keys = result.select(domain).unique(maintain_order=True)
        assert_frame_equal(keys, keys.sort(domain))
        assert keys.schema == case.frame.select(domain).schema


@over_cases()
def test_row_order_does_not_matter(case):
    result = run(case, tables=lambda table: table.reverse())
    if case.keeps_rows:
        result = result[np.arange(result.height).reshape(-1, case.outcomes)[::-1].ravel()]
    same(case, result, expected(case), slack=10)


@over_cases(lambda case: case.covariates or case.rescaled)
def test_units_of_measurement_do_not_matter(case):
    def convert(table):
        moved = [pl.col(name) * 50 + 1e6 for name in case.covariates if name in table.columns]
        scaled = [pl.col(name) * factor for name, factor in case.rescaled.items() if name in table.columns]
        return table.with_columns(*moved, *scaled)

    unit = 10 if case.rescaled else 1
    got = run(case, tables=convert).select(pl.col("estimate", "se") / unit)
    same(case, got, expected(case).select("estimate", "se"), slack=100)


@over_cases(takes("over"))
def test_over_equals_separate_fits(case):
    fewer = case.frame if case.keeps_rows else case.frame.head(-3)
    both = pl.concat([fewer.with_columns(wave=pl.lit("b")), case.frame.with_columns(wave=pl.lit("a"))])
    lazy = run(case, both.lazy(), over="wave")
    result = lazy.collect()
    assert result.schema == lazy.collect_schema()
    same(case, result.filter(wave="a").drop("wave"), expected(case), slack=10)
    same(case, result.filter(wave="b").drop("wave"), run(case, fewer), slack=10)


@over_cases(domain_of)
def test_null_key_is_named(case):
    key = domain_of(case)[0]
    broken = case.frame.with_columns(pl.when(pl.int_range(pl.len()) > 0).then(key).alias(key))
    with pytest.raises(sae.DataError, match=key):
        run(case, broken)


@over_cases(lambda case: case.numeric)
def test_infinite_value_is_named(case):
    value = pl.when(pl.int_range(pl.len()) == 1).then(float("inf")).otherwise(case.numeric)
    lazy = run(case, case.frame.lazy().with_columns(value.alias(case.numeric)))
    with pytest.raises(sae.DataError, match=case.numeric):
        lazy.collect()


@over_cases(lambda case: case.numeric)
def test_missing_column_is_named(case):
    with pytest.raises(sae.SaeError, match=case.numeric):
        run(case, case.frame.lazy().drop(case.numeric)).collect()


@over_cases()
def test_empty_frame_and_foreign_object_are_refused(case):
    with pytest.raises(sae.DataError):
        run(case, case.frame.clear())
    with pytest.raises(sae.ArgumentError, match="Polars"):
        run(case, case.frame.to_dict())


@over_cases()
def test_columns_named_like_working_columns_do_no_harm(case):
    names = ["index", "len", "count", "literal", "value", "total", "weight", "row", "level", "right", "0"]
    names = [name for name in names if name not in case.frame.columns and name not in expected(case).columns]
    result = run(case, case.frame.with_columns(pl.lit(7).alias(name) for name in names))
    same(case, result.drop(names, strict=False), expected(case))


@over_cases(takes("method"))
def test_unknown_method_is_refused_at_the_call(case):
    with pytest.raises(sae.ArgumentError, match="method"):
        run(case, case.frame.lazy(), method="nonsense")
