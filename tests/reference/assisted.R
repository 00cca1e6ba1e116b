# Writes assisted.csv: GREG and synthetic means of the two-stage and stratified school samples, by R survey.
# Run from the repository's root: Rscript tests/reference/assisted.R
library(survey)
read <- function(name) read.csv(file.path("sae_polars", "datasets", paste0(name, ".csv")))
schools <- read("schools")
two <- read("schools_two_stage")
stratified <- svydesign(~1, strata = ~type, weights = ~weight, fpc = ~fpc, data = read("schools_stratified"))
one <- svydesign(~district, weights = ~weight, data = read("schools_one_stage"))
designs <- list(
  stratified = stratified,
  two_stage = svydesign(~district + school, weights = ~weight, fpc = ~fpc + fpc_schools, data = two),
  calibrated = calibrate(one, ~ type + tested, colSums(model.matrix(~ type + tested, schools)))
)
rows <- list()
for (name in names(designs)) {
  design <- designs[[name]]
  w <- weights(design)
  x <- model.matrix(~ meals + english_learners, design$variables)
  inverse <- solve(crossprod(x, w * x))
  beta <- inverse %*% crossprod(x, w * design$variables$score)
  e <- drop(design$variables$score - x %*% beta)
  slopes <- vcov(svytotal((x * e) %*% inverse, design))
  for (county in sort(unique(design$variables$county))) {
    own <- schools[schools$county == county, ]
    means <- c(1, mean(own$meals), mean(own$english_learners))
    correction <- svytotal(matrix(e * (design$variables$county == county) / nrow(own)), design)
    rows[[length(rows) + 1]] <- data.frame(
      design = name, county = county, synthetic = sum(means * beta), variance = drop(means %*% slopes %*% means),
      greg = sum(means * beta) + unname(coef(correction)), greg_variance = drop(vcov(correction))
    )
  }
}
write.csv(do.call(rbind, rows), file.path("tests", "reference", "assisted.csv"), row.names = FALSE)
