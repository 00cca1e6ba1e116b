"""Simulation-based calibration: a truth drawn from the prior has a uniform rank among its posterior's draws.

Each case gives the truth and the draws of a few quantities. One is the log-likelihood, which also shows
errors in the joint distribution. Set SAE_CALIBRATION_RUNS for a longer study.
"""

import os
from functools import partial

import numpy as np
import polars as pl
import pytest
from scipy import special

import sae_polars as sae
from sae_polars.bayes import unmatched_sampler
from sae_polars.bayes.chains import Chains, run_chains
from sae_polars.bayes.priors import VariancePrior

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.ConvergenceWarning")

RUNS = int(os.environ.get("SAE_CALIBRATION_RUNS", "100"))
SHORT = {"draws": 300, "warmup": 60, "chains": 1}
TRIALS, WEIGHTS = np.array([3, 8, 0, 20, 40, 12]), np.array([3.0, 0, 1, 4, 9, 1]) / 18


def drawn(fit):
    (found,) = fit._samples()
    return found.values[0], {name: item[0] for name, item in found.parameters.items()}


def multinomial(rng, seed, categories, known, size=None):
    prior = np.full(categories, 6.0)
    while True:
        mu, tau = rng.dirichlet(np.ones(categories)), 1 / rng.random() - 1
        shares = special.softmax(
            np.log(rng.gamma(mu * tau + 1, size=(6, categories)))
            - rng.exponential(size=(6, categories)) / (mu * tau),
            axis=1,
        )
        overall = WEIGHTS @ shares
        # A constraint is data, so it may be selected on; a prior is a further factor of the joint density.
        if known == "fixed" and overall.min() < 1e-4:
            continue
        if known != "prior" or rng.random() < np.prod((categories * overall) ** (prior - 1)):
            break
    counts = rng.multinomial(TRIALS, shares)
    names = list("abc"[:categories])
    frame = pl.DataFrame(counts, names, orient="row").with_columns(area=np.arange(6), n=TRIALS, w=WEIGHTS)
    options = {"domain": "area", "weight": "w", "seed": seed}
    if size:
        shares, options["size"] = (counts + rng.multinomial(size - TRIALS, shares)) / size, pl.lit(size)
    if categories == 2:
        given = {"no": None, "fixed": overall[0], "prior": sae.BetaPrior(mean=0.5, size=12)}[known]
        length = {"draws": 300} if given is None else SHORT
        values, parameters = drawn(
            sae.fit.hb_beta_binomial(frame, "a", trials="n", overall=given, **options, **length)
        )
        values, first = np.stack([values, 1 - values], axis=2), parameters["mu"]
    else:
        given = {"no": None, "fixed": overall, "prior": sae.DirichletPrior(mean=prior / 18, size=18)}[known]
        values, parameters = drawn(sae.fit.hb_dirichlet(frame, names, overall=given, **options, **SHORT))
        values, first = values.reshape(-1, 6, 3), parameters["mu_a"]
    both = np.clip(np.concatenate([shares[None], values]), 1e-9, 1 - 1e-9)
    likelihood = (counts * np.log(both)).sum(axis=(1, 2)).round(6)
    return [np.append(mu[0], first), np.append(tau, parameters["tau"]), *both[:, [0, 2, 4], -1].T, likelihood]


def unmatched(rng, seed, link):
    link, z = (
        unmatched_sampler.Link(link),
        np.linalg.qr(np.vander(np.arange(8.0), 2, increasing=True))[0].T.copy(),
    )
    while True:
        beta = -2 * z.sum(axis=1) + unmatched_sampler.PRIOR_SD * np.sqrt(8) * rng.normal(size=2)
        sigma = 0.3 * abs(rng.standard_cauchy())
        x = beta @ z + sigma * rng.normal(size=8)
        if x.max() < (0 if link.name == "undercount" else 8):
            break
    se = np.linspace(0.01, 0.12, 8)
    y = link.inverse(x) + se * rng.normal(size=8)
    sampler = unmatched_sampler.UnmatchedSampler(z, y, se, link, VariancePrior(0.5, knee=0.09), -2.0)
    (points,), (values,) = run_chains(sampler, Chains(1, 100, 400, seed), 0)
    both = np.vstack([x, values])
    likelihood = (((y - link.inverse(both)) / se) ** 2).sum(axis=1)
    return [*np.vstack([[*beta, 2 * np.log(sigma)], points]).T, both[:, 0], both[:, 7], likelihood]


def fay_herriot(rng, seed):
    # Under a flat prior on β, ranks do not depend on its true value.
    sigma2, v = rng.standard_cauchy() ** 2, np.linspace(0.2, 3, 7)
    theta = np.arange(7) + np.sqrt(sigma2) * rng.normal(size=7)
    frame = pl.DataFrame({"x": np.arange(7), "y": theta + np.sqrt(v) * rng.normal(size=7), "v": v})
    options = {"variance": "v", "x": "x", "prior": sae.HalfCauchyPrior(scale=1), "draws": 300, "seed": seed}
    values, parameters = drawn(sae.fit.hb_fay_herriot(frame, "y", **options))
    both = np.vstack([theta, values])
    likelihood = ((frame["y"].to_numpy() - both) ** 2 / v).sum(axis=1)
    return [
        np.append(sigma2, parameters["sigma2_v"]),
        np.append(1, parameters["beta_x"]),
        both[:, 6],
        likelihood,
    ]


def nested_error(rng, seed):
    # The prior of log σ²ₑ is flat. Samples are kept by their own spread, far from where its draws end.
    area = np.repeat(np.arange(5), 4)
    while True:
        unit, sigma2 = np.exp(rng.uniform(-5, 5)), 1 / rng.gamma(2)
        theta = np.sqrt(sigma2) * rng.normal(size=5)
        y = theta[area] + np.sqrt(unit) * rng.normal(size=20)
        if 0.3 < y.reshape(5, 4).var(axis=1).mean() < 5:
            break
    options = {"prior": sae.InverseGammaPrior(shape=2, scale=1), "draws": 300, "seed": seed}
    frame, population = pl.DataFrame({"area": area, "y": y}), pl.DataFrame({"area": range(5)})
    values, parameters = drawn(
        sae.fit.hb_nested_error(frame, "y", domain="area", population=population, **options)
    )
    both = np.vstack([theta, values])
    variances = np.append(sigma2, parameters["sigma2_v"]), np.append(unit, parameters["sigma2_e"])
    return [*variances, both[:, 0], ((y - both[:, area]) ** 2).sum(axis=1)]


CASES = {
    "fay_herriot": fay_herriot,
    "nested_error": nested_error,
    **{f"unmatched-{link}": partial(unmatched, link=link) for link in ("log", "logit", "undercount")},
    "beta-finite": partial(multinomial, categories=2, known="no", size=60),
    **{f"beta-{known}": partial(multinomial, categories=2, known=known) for known in ("fixed", "prior")},
    **{
        f"dirichlet-{known}": partial(multinomial, categories=3, known=known)
        for known in ("no", "fixed", "prior")
    },
}


@pytest.mark.parametrize("name", CASES)
def test_ranks_are_uniform(name, monkeypatch):
    monkeypatch.setattr(unmatched_sampler, "PRIOR_SD", 0.5)
    rng, ranks = np.random.default_rng(11), []
    for run in range(RUNS):
        found = np.array(CASES[name](rng, run))
        below, tied = (found < found[:, :1]).sum(axis=1), (found == found[:, :1]).sum(axis=1)
        ranks.append((below + tied * rng.random(len(found))) / found.shape[1])
    ranks = np.sort(ranks, axis=0)
    distance = np.abs(ranks - (np.arange(RUNS)[:, None] + 0.5) / RUNS).max(axis=0) + 0.5 / RUNS
    chance = special.kolmogorov(np.sqrt(RUNS) * distance)
    print(name, chance.round(3), (np.abs(ranks - 0.5).mean(axis=0) - 0.25).round(3))
    assert chance.min() > 0.001
    # Kolmogorov's test is weak against a wrong spread, which moves ranks to the middle or to both ends.
    assert np.abs(np.abs(ranks - 0.5).mean(axis=0) - 0.25).max() < 3.5 * np.sqrt(1 / 48 / RUNS)
