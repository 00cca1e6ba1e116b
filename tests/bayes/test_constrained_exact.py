"""The constrained sampler against importance sampling, which uses no chain, on a table of four areas."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import sae_polars as sae

COUNTS = np.array([[0, 0, 0], [7, 0, 1], [0, 9, 3], [4, 2, 3]])
WEIGHTS, OVERALL = np.array([0.1, 0.15, 0.25, 0.5]), np.array([0.3, 0.45, 0.25])


def log_beta(shapes):
    return special.gammaln(shapes).sum(axis=-1) - special.gammaln(shapes.sum(axis=-1))


def weighted_draws(rng, counts, overall, size, count):
    """Shares, μ and τ with their weights. The last area's shares are those that meet the constraint."""
    mu, tau = rng.dirichlet(np.ones(len(overall)), count), 1 / rng.random(count) - 1
    alpha = (mu * tau[:, None])[:, None]
    shapes = alpha + counts
    logs = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
    shares = special.softmax(logs, axis=2)
    theta = overall if size is None else rng.dirichlet(overall * size, count)
    shares[:, -1] = last = (theta - WEIGHTS[:-1] @ shares[:, :-1]) / WEIGHTS[-1]
    density = ((shapes[:, -1] - 1) * np.log(np.abs(last))).sum(axis=1) - log_beta(shapes[:, -1])
    height = density + (log_beta(shapes) - log_beta(alpha)).sum(axis=1)
    return features(shares, mu[:, 0], tau), special.softmax(np.where(last.min(axis=1) > 0, height, -np.inf))


def features(shares, mu, tau):
    shares = shares.reshape(len(tau), -1)
    return np.column_stack([shares, shares**2, shares < 0.01, mu, tau / (1 + tau), tau < 0.5])


def standard_scores(categories, size, count, draws):
    """The differences between the two methods' means, over their Monte Carlo error."""
    counts, overall = COUNTS, OVERALL
    if categories == 2:
        counts, overall = np.column_stack([COUNTS[:, 0], COUNTS[:, 1:].sum(axis=1)]), np.array([0.3, 0.7])
    values, weights = weighted_draws(np.random.default_rng(1), counts, overall, size, count)
    names = list("abc"[:categories])
    frame = pl.DataFrame(counts, names, orient="row").with_columns(area=np.arange(4), w=WEIGHTS)
    known = overall if size is None else sae.DirichletPrior(mean=overall, size=size)
    fit = sae.fit.hb_dirichlet(frame, names, domain="area", weight="w", overall=known, draws=draws, seed=1)
    (found,) = fit._samples()
    chain = features(found.values, found.parameters["mu_a"].ravel(), found.parameters["tau"].ravel())
    exact, batches = weights @ values, chain.reshape(100, -1, chain.shape[1]).mean(axis=1)
    error = np.sqrt(weights**2 @ (values - exact) ** 2 + batches.var(axis=0) / 99)
    return ((chain.mean(axis=0) - exact) / np.maximum(error, 1e-12))[exact > 0.005]


@pytest.mark.parametrize("categories, size", [(2, None), (3, None), (3, 2), (3, 300)])
def test_chains_agree_with_importance_sampling(categories, size):
    assert np.abs(standard_scores(categories, size, 100_000, 4_000)).max() < 4
