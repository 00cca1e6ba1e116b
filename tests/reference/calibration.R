# Writes calibration.csv: calibrated weights from R's survey package.
# Run from the root of the project: Rscript tests/reference/calibration.R
suppressMessages(library(survey))
schools <- read.csv("sae_polars/datasets/schools.csv")
sample <- read.csv("sae_polars/datasets/schools_two_stage.csv")
formula <- ~ type + met_target + meals
totals <- colSums(model.matrix(formula, schools))
design <- svydesign(~district, weights = ~weight, data = sample)
fitted <- function(...) weights(calibrate(design, formula, totals, epsilon = 1e-12, maxit = 500, ...))
bounds <- c(0.66, 1.5)

found <- data.frame(
  linear = fitted(),
  raking = fitted(calfun = "raking"),
  logit = fitted(calfun = "logit", bounds = bounds),
  truncated = fitted(bounds = bounds),
  bounded_raking = fitted(calfun = "raking", bounds = c(0.69, 1.8)),
  household_linear = fitted(aggregate.stage = 1),
  household_raking = fitted(calfun = "raking", aggregate.stage = 1),
  rake = weights(rake(
    design, list(~type, ~met_target), list(xtabs(~type, schools), xtabs(~met_target, schools)),
    control = list(maxit = 500, epsilon = 1e-14)
  )),
  poststratify = weights(postStratify(design, ~ type + met_target, xtabs(~ type + met_target, schools)))
)

factors <- sapply(1:3, function(r) (sample$district + r) %% 4 * 2 / 3)
replicated <- svrepdesign(
  data = sample, weights = ~weight, repweights = factors * sample$weight, type = "bootstrap", combined.weights = TRUE
)
replicated <- calibrate(replicated, formula, totals, calfun = "raking", epsilon = 1e-12, maxit = 500, compress = FALSE)
found[paste0("replicate_", 1:3)] <- as.matrix(weights(replicated, "analysis"))
write.csv(signif(found, 12), "tests/reference/calibration.csv", row.names = FALSE, quote = FALSE)
