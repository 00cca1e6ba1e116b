"""What the report and the workbook tell a reader about methods, parameters and columns."""

_AREA_MODEL = "Each area's direct estimate is shrunk toward a regression on area covariates"
_UNIT_MODEL = "A regression on the sampled units, with a random effect for each area"
_CALIBRATION = "The survey weights are changed as little as possible so that they give known totals."
_POSTERIOR = " Estimates are posterior means, and their errors posterior standard deviations."

METHODS = {
    "calibrate": _CALIBRATION,
    "rake": _CALIBRATION,
    "poststratify": _CALIBRATION,
    "greg": "Generalised regression: a prediction from known covariates, corrected by the weighted residuals "
    "of the area's own sample.",
    "synthetic": "A relation fitted to the pooled sample is applied to each area's population. The estimate "
    "is biased to the extent that an area differs from the rest.",
    "composite": "A weighted mean of the area's direct estimate and a synthetic one.",
    "james_stein": "The direct estimates are shrunk toward prior values by the rule of James and Stein.",
    "spree": "An earlier table is scaled to new margins, keeping its associations. The error covers the "
    "sampling of the margins, and not a change in those associations.",
    "smooth_variance": "The noisy sampling variances are replaced by those of a fitted variance function.",
    "fay_herriot": f"Fay-Herriot model. {_AREA_MODEL}, the more so the larger its sampling variance. "
    "An area without a sample gets the regression's prediction.",
    "spatial_fay_herriot": f"Spatial Fay-Herriot model. {_AREA_MODEL}, and borrows from nearby areas.",
    "rao_yu": f"Rao-Yu model. {_AREA_MODEL}, and borrows from the same area's other periods.",
    "multivariate_fay_herriot": f"Multivariate Fay-Herriot model. {_AREA_MODEL}, and borrows from the area's "
    "other variables.",
    "factor_composite": "The direct estimates of several variables are shrunk toward their common factors.",
    "nested_error": f"Nested error model. {_UNIT_MODEL}, is applied to the areas' population means.",
    "linear_mixed": "A linear mixed model of the sampled units is applied to the areas' population means.",
    "logistic_mixed": f"Logistic mixed model. {_UNIT_MODEL}, predicts each unit's probability.",
    "ebp": f"Empirical best prediction. {_UNIT_MODEL}, gives the expected value of each indicator over the "
    "census.",
    "beta_binomial": "Each area's proportion is shrunk toward the mean of a fitted beta distribution.",
    "logit_normal": "Each area's proportion is shrunk toward a fitted normal distribution of its log odds.",
    "poisson_gamma": "Each area's relative risk, its cases over those expected, is shrunk toward the mean of "
    "a fitted gamma distribution.",
    "hb_fay_herriot": f"Hierarchical Bayes Fay-Herriot model. {_AREA_MODEL}.{_POSTERIOR}",
    "hb_nested_error": f"Hierarchical Bayes nested error model. {_UNIT_MODEL}.{_POSTERIOR}",
    "hb_unmatched": f"Hierarchical Bayes model with a regression on another scale than the data.{_POSTERIOR}",
    "hb_beta_binomial": f"Hierarchical Bayes beta-binomial model of the areas' proportions.{_POSTERIOR}",
    "hb_dirichlet": f"Hierarchical Bayes Dirichlet model of the areas' proportions.{_POSTERIOR}",
}

_TRANSFORMED = (
    "The model is fitted on the {} scale, which is that of its coefficients and variances. The estimates are "
    "on the original scale."
)
VARIANTS: dict[tuple[str, str | None], str] = {
    **{("transform", name): _TRANSFORMED.format(name) for name in ("log", "logit", "arcsine")},
    ("transform", "log_shift"): _TRANSFORMED.format("shifted log"),
    ("transform", "box_cox"): _TRANSFORMED.format("Box-Cox"),
    ("method", "robust"): "Outlying areas weigh less in the fit.",
    ("method", "ybarra_lohr"): "The covariates are taken to be measured with error.",
    ("predictor", "plug_in"): "The most likely value of each area's effect is put in, not averaged over.",
    ("statistic", "total"): "The estimates are totals.",
    ("mse", "none"): "No errors were estimated.",
    ("mse", "bootstrap"): "The errors come from a bootstrap.",
    ("select", None): "The covariates were chosen stepwise, which the errors do not allow for.",
    ("limit", None): "No estimate moves more than a set number of standard errors from the direct one.",
    ("subdomain", None): "Clusters within an area have a further effect.",
    ("overall", None): "Outside knowledge of the overall rate is used.",
}
"""What an option adds to the method: with this value, or (None) with any."""

BENCHMARKED = (
    "The estimates were then benchmarked, so that they add up to given totals. The square of each adjustment "
    "is added to the mean squared error, and the intervals are normal ones."
)
SURVEY_REGRESSION = "The mean of the area's own sample, corrected by the regression to its population."

PARAMETERS = {
    "sigma2_v": "variance of the area effects",
    "sigma2_u": "variance of the sub-area effects or time innovations",
    "sigma2_e": "variance between units",
    "rho_space": "correlation in space",
    "min_ratio": "least ratio of new weight to old",
    "max_ratio": "greatest ratio of new weight to old",
    "kish_deff_before": "Kish's design effect of the old weights",
    "kish_deff": "Kish's design effect of the new weights",
}

RHO = {"spatial_fay_herriot": "correlation in space", "rao_yu": "correlation in time"}
"""What the parameter `rho` is, by verb."""

COLUMNS = {
    "threshold": "The poverty line.",
    "estimate": "The published estimate.",
    "mse": "Its mean squared error.",
    "se": "Its standard error: the root of the mean squared error.",
    "cv": "Coefficient of variation: the standard error over the estimate.",
    "lower": "Lower end of the interval.",
    "upper": "Upper end of the interval.",
    "quality": "Grade of precision.",
    "n": "Units in the area's sample.",
    "n_clusters": "Clusters in the area's sample.",
    "areas": "Areas that were added up.",
    "direct": "The estimate from the area's own sample alone.",
    "direct_mse": "Its sampling variance.",
    "synthetic": "The prediction without an effect of the area's own.",
    "gamma": "The weight on the direct estimate.",
    "unadjusted": "The estimate before benchmarking.",
    "unadjusted_mse": "Its mean squared error.",
    "adjustment": "What benchmarking added.",
    "note": "Why a value is missing or special.",
}
"""The result columns, in the order that they are published in."""

HEADINGS = {
    "median_cv": "median CV",
    "largest_cv": "largest CV",
    "areas_with_direct": "with a direct estimate",
    "median_direct_cv": "median direct CV",
    "p_value": "p-value",
    "cooks_distance": "Cook's distance",
}

TESTS = {
    "normal_residuals": "Normality of the area residuals",
    "normal_effects": "Normality of the area effects",
    "normal_units": "Normality of the unit residuals",
    "largest_residual": "Largest absolute residual",
    "morans_i": "Correlation between neighbours (Moran's I)",
    "bias_regression": "Bias regression of direct on model (slope)",
    "linearity": "Curvature in that regression (z)",
    "goodness_of_fit": "Goodness of fit to the direct estimates (Wald)",
    "interval_overlap": "Overlap of direct and model intervals (share)",
    "aggregates": "Agreement of aggregates (χ²)",
}
"""Every diagnostic test, in the order of their table."""

CHANCE = (
    "A small p-value speaks against the model. Each test also fails a right model now and then (one time in "
    "twenty at the usual level), so one narrow failure among many tests is no proof."
)
