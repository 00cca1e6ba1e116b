"""Agreement with R's lme4 on the California schools (see tests/reference/unit_lme4.R)."""

from pathlib import Path

import polars as pl
import pytest

import sae_polars as sae

REFERENCE = pl.read_csv(Path(__file__).parents[1] / "reference" / "unit_lme4.csv")
SCHOOLS = (
    sae.datasets.schools()
    .gather_every(3)
    .with_columns(poor=pl.col("meals") / 100, band=pl.col("college_parents") // 5)
)
X = ["poor", "english_learners", "type"]
RANDOM = {
    "one_fold": "county",
    "nested": ["county", sae.RandomEffect(["county", "district"])],
    "crossed": ["county", "band"],
    "slopes": sae.RandomEffect("county", slopes="poor"),
    "uncorrelated": sae.RandomEffect("county", slopes="poor", correlated=False),
    "crossed_slopes": [sae.RandomEffect("county", slopes="poor"), "band"],
}


def lme4(model, method, kind):
    return dict(REFERENCE.filter(model=model, method=method, kind=kind).select("name", "value").rows())


def check(fit, estimates, model, method, names=None):
    parameters = {(names or {}).get(name, name): value for name, value in fit.parameters.items()}
    assert parameters == pytest.approx(lme4(model, method, "parameter"), rel=2e-5)
    for column, kind in [("estimate", "coefficient"), ("se", "se")]:
        wanted = list(lme4(model, method, kind).values())
        assert fit.coefficients[column].to_list() == pytest.approx(wanted, rel=1e-5)
    if method == "ml":
        assert [fit.log_likelihood] == pytest.approx(list(lme4(model, method, "log_likelihood").values()))
    if estimates is not None:
        means, ours = lme4(model, method, "mean"), dict(estimates.select("county", "estimate").rows())
        assert {name: ours[name] for name in means} == pytest.approx(means, rel=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("model", RANDOM)
def test_linear_mixed(model, method):
    keys = ["county", *(name for name in ("district", "band") if name in str(RANDOM[model]))]
    cells = {"population": sae.population_means(SCHOOLS, X, domain=keys), "count": "N" if keys[1:] else None}
    fit = sae.fit.linear_mixed(
        SCHOOLS, "score", x=X, random=RANDOM[model], domain="county", method=method, **cells
    )
    check(fit, fit.estimates, model, method)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_nested_error(method):
    population = sae.population_means(SCHOOLS, X, domain="county")
    options = {"x": X, "domain": "county", "population": population, "method": method}
    names = {"sigma2_v": "sigma2_v[county]", "sigma2_u": "sigma2_v[county:district]"}
    fit = sae.fit.nested_error(SCHOOLS, "score", **options)
    check(fit, fit.estimates, "one_fold", method, names)
    check(
        sae.fit.nested_error(SCHOOLS, "score", subdomain="district", **options), None, "nested", method, names
    )
