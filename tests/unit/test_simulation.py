"""MSEs against the errors made in repeated samples, and the bootstrap against drawing every unit."""

import numpy as np
import polars as pl
import pytest

import sae_polars as sae
from benchmarks.cases.unit_simulation import study
from sae_polars.unit.components import draw_errors
from sae_polars.unit.covariances import root_of
from sae_polars.unit.mixed_equations import Equations, Simulator
from sae_polars.unit.one_fold_errors import _Weights
from tests.unit.surveys import MODEL, SAMPLE, matrix, same

DRAWS = 2_000


@pytest.mark.parametrize(
    "mse", [{}, {"mse": "bootstrap", "replicates": 8, "seed": 1}], ids=["analytic", "bootstrap"]
)
@pytest.mark.parametrize("scenario", ["reml", "ml", "henderson", "finite", "weighted"])
def test_one_fold(scenario, mse):
    bias, coverage = study(scenario, 200, **mse)
    assert abs(bias) < 0.1
    assert 0.93 <= coverage <= 0.97


@pytest.mark.parametrize("scenario", ["two_fold", "joint", "crossed_slopes"])
def test_other_models(scenario):
    bias, coverage = study(scenario, 100)
    assert abs(bias) < 0.1
    assert 0.93 <= coverage <= 0.97


def assert_second_moments(draws, covariance):
    """Rows of `draws` have this covariance, within five standard errors."""
    spread = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)) + covariance**2)
    assert (
        np.abs(draws.T @ draws / len(draws) - covariance) <= 5 * spread / np.sqrt(len(draws)) + 1e-9
    ).all()


def assert_quadratic_form(values, product):
    """The values are those of e'Ae, where `product` is A·Var e."""
    variance = 2 * np.trace(product @ product)
    assert np.mean(values) == pytest.approx(np.trace(product), abs=4 * np.sqrt(variance / len(values)))
    assert np.var(values) == pytest.approx(variance, rel=0.2)


@pytest.mark.parametrize("weighted", [False, True])
def test_one_fold_statistics_are_drawn_exactly(weighted):
    model = sae.fit.nested_error(SAMPLE, "y", **MODEL, scale="k", weight="w")._parts[0].model
    sample, rng, k = model.sample, np.random.default_rng(1), SAMPLE["k"].to_numpy()
    z, inside = (
        sample.basis.apply(matrix(SAMPLE)),
        np.equal.outer(sample.keys["area"].to_numpy(), SAMPLE["area"].to_numpy()),
    )
    forms = []
    for w in [k**-2, SAMPLE["w"].to_numpy()][: 1 + weighted]:
        mean = inside * w / (inside @ w)[:, None]
        forms += [mean, (z - inside.T @ mean @ z).T * w]
    weights, none = (
        _Weights.of(sample.model, sample.weighted, sample.squared, sample.rows),
        np.zeros(len(inside)),
    )
    drawn = [
        weights.draw(sample.model, none, rng)
        if weighted
        else [draw_errors(sample.model, model.fit.within, none, rng)]
        for _ in range(DRAWS)
    ]
    linear = [
        np.concatenate([np.append(item.means[-1], item.within[-1, :-1]) for item in pair]) for pair in drawn
    ]
    assert_second_moments(np.array(linear), np.vstack(forms) * k**2 @ np.vstack(forms).T)
    assert_quadratic_form([pair[0].within[-1, -1] for pair in drawn], np.eye(len(k)) - inside.T @ forms[0])


def test_mixed_equations_are_drawn_exactly():
    random = [sae.RandomEffect("area", slopes="x1"), "trade"]
    model = sae.fit.linear_mixed(SAMPLE, "y", **MODEL, random=random)._parts[0].model
    simulator, rng = (
        Simulator.of(Equations.of(model.sample, model.effects), model.sample),
        np.random.default_rng(1),
    )
    roots, columns = [root_of(block) for block in model.blocks], []
    for item in model.effects:
        inside = np.equal.outer(SAMPLE[item.name].to_numpy(), item.levels[item.name].to_numpy())
        loadings = item.loadings(np.ones(SAMPLE.height), SAMPLE["x1"].to_numpy()[None])
        columns.append((inside[:, :, None] * loadings[:, None, :]).reshape(SAMPLE.height, -1))
    spread = np.hstack(
        [z @ np.kron(np.eye(z.shape[1] // len(root)), root) for z, root in zip(columns, roots, strict=True)]
    )
    x, variance = model.sample.basis.apply(matrix(SAMPLE)), spread @ spread.T + np.eye(SAMPLE.height)
    residual = np.eye(SAMPLE.height) - x @ x.T
    forms = np.vstack([x.T, np.hstack(columns).T @ residual])
    drawn = [simulator.draw(roots, rng) for _ in range(DRAWS)]
    assert_second_moments(
        np.array([np.append(item.origin, item.zw[:, -1]) for item in drawn]), forms @ variance @ forms.T
    )
    assert_quadratic_form([item.ww[-1, -1] for item in drawn], residual @ variance)


def test_joint_statistics_are_drawn_exactly():
    data = sae.fit.nested_error(SAMPLE, ["y", "y2"], **MODEL)._parts[0].model.data
    rng, area, unit = np.random.default_rng(1), np.array([[1, -0.5], [-0.5, 2]]), np.array([[3, 1], [1, 0.5]])
    drawn = [data.draw([root_of(area), root_of(unit)], rng) for _ in range(DRAWS)]
    assert_second_moments(np.array([item.y[0] for item in drawn]), area + unit / data.total[0])
    products = np.array([item.within[0, :5, 5:].ravel() for item in drawn])
    assert_second_moments(products, np.kron(data.within[0, :5, :5], unit))
    within = np.eye(SAMPLE.height) - same(SAMPLE, "area") / SAMPLE.select(pl.len().over("area")).to_numpy()
    for form in (np.diag([1.0, 0]), np.diag([0, 1.0]), 1 - np.eye(2)):
        assert_quadratic_form(
            [(item.within[0, 5:, 5:] * form).sum() for item in drawn], np.kron(within, form @ unit)
        )
