"""The two-fold nested error model y = x'β + v + u + e, with an effect u for each cluster within an area."""

from sae_polars.core.errors import DataError
from sae_polars.core.model import Part
from sae_polars.core.model_matrix import INTERCEPT
from sae_polars.unit.components import Method, Within, require_residual
from sae_polars.unit.fitting import Group
from sae_polars.unit.mixed_model import fit_mixed
from sae_polars.unit.random_effects import RandomTerm


def solve_two_fold(group: Group, method: Method) -> Part:
    sample, known = group.sample, group.output.population
    within = Within.of(sample.model, sample.rows, "subdomain")
    require_residual(within.squares(sample.model.within), sample.model)
    area, cluster = (
        RandomTerm(by, (INTERCEPT,), (0,)).effects(sample)
        for by in (known.domain, known.domain + known.finer)
    )
    if area.levels.height == cluster.levels.height:
        raise DataError(
            "Every sampled domain has one subdomain, so their effects cannot be told apart. Drop subdomain=."
        )
    model, likelihood, iterations = fit_mixed(group, [area, cluster], method == "reml")
    sigma2_v, sigma2_u = (block[0, 0] for block in model.covariances)
    parameters = {"sigma2_v": sigma2_v, "sigma2_u": sigma2_u, "sigma2_e": model.sigma2_e}
    return Part(model, parameters, likelihood, iterations)
