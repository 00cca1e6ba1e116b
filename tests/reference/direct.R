# Writes direct.csv and direct_replicates.csv with R's survey package. Run it from the project's root.
suppressMessages(library(survey))
set.seed(1)

read_sample <- function(name) {
  rows <- read.csv(sprintf("sae_polars/datasets/schools_%s.csv", name))
  rows$met_target <- as.numeric(rows$met_target == "true")
  rows$poor <- as.numeric(rows$score < 600)
  rows$gap <- pmax(0, 1 - rows$score / 600)
  rows$half <- ifelse(rows$meals < 45, "low", "high")
  rows
}

found <- NULL
keep <- function(case, domain, estimate, mse, lower = NA, upper = NA, deff = NA) {
  found <<- rbind(found, data.frame(case, domain, estimate, mse, lower, upper, deff, row.names = NULL))
}

# `freedom` gives the degrees of freedom of a domain's part of the design.
estimate_all <- function(name, design, by, freedom = degf) {
  labels <- design$variables[[by]]
  for (label in sort(unique(labels))) {
    part <- design[labels == label, ]
    df <- freedom(part)
    smooth <- function(statistic, result, deff = NA) {
      limits <- confint(result, df = df)
      keep(paste(name, statistic), label, coef(result), c(vcov(result)), limits[1], limits[2], deff)
    }
    smooth("mean", svymean(~score, part), c(deff(svymean(~score, part, deff = "replace"))))
    smooth("total", svytotal(~tested, part))
    smooth("missing", svymean(~enrolment, part, na.rm = TRUE))
    smooth("ratio", svyratio(~score, ~score_1999, part))
    smooth("headcount", svymean(~poor, part))
    smooth("poverty_gap", svymean(~gap, part))
    keep(paste(name, "covariance"), label, NA, vcov(svymean(~ score + meals, part))[1, 2])
    for (p in c(0.33, 0.51)) {
      q <- svyquantile(~score, part, p, df = df)$score
      keep(paste(name, "quantile", p), label, q[1], q[4]^2, q[2], q[3])
    }
    if (name %in% c("stratified", "two_stage")) {
      rate <- svyciprop(~met_target, part, method = "beta")
      keep(paste(name, "proportion"), label, c(rate), c(vcov(rate)), confint(rate)[1], confint(rate)[2])
    }
  }
}

stratified <- read_sample("stratified")
design <- svydesign(~1, strata = ~type, weights = ~weight, fpc = ~fpc, data = stratified)
estimate_all("stratified", design, "half")
raked <- calibrate(design, ~ half + meals, c(6194, 3000, 297533), calfun = "raking", epsilon = 1e-12)
estimate_all("calibrated", raked, "type")

two <- read_sample("two_stage")
design <- svydesign(~ district + school, weights = ~weight, fpc = ~ fpc + fpc_schools, data = two)
estimate_all("two_stage", design, "half")

# The 40 districts, paired in order, make 20 strata for the replicate designs.
districts <- sort(unique(two$district))
position <- match(two$district, districts)
two$pair <- (position + 1) %/% 2
paired <- svydesign(~district, strata = ~pair, weights = ~weight, data = two)
factors <- data.frame(district = districts)
made <- function(...) weights(as.svrepdesign(paired, ...), "replication")[match(districts, two$district), ]
signs <- 2 * hadamard(39) - 1
tables <- list(
  jackknife = weights(as.svrepdesign(svydesign(~district, weights = ~weight, data = two), type = "JK1"),
                      "replication")[match(districts, two$district), ],
  stratified_jackknife = made(type = "JKn"),
  brr = made(type = "BRR"),
  fay = made(type = "Fay", fay.rho = 0.3),
  bootstrap = made(type = "subbootstrap", replicates = 30),
  successive_differences = 1 + (signs[1:40, ] - signs[c(2:40, 1), ]) / 2^1.5
)
settings <- list(
  jackknife = list(type = "JK1", scale = 39 / 40, mse = TRUE),
  stratified_jackknife = list(type = "JKn", scale = 1, rscales = rep(0.5, 40), mse = TRUE),
  brr = list(type = "BRR", mse = TRUE),
  fay = list(type = "Fay", rho = 0.3, mse = TRUE),
  bootstrap = list(type = "bootstrap", mse = FALSE),
  successive_differences = list(type = "successive-difference", mse = TRUE)
)
for (name in names(tables)) {
  table <- signif(as.matrix(tables[[name]]), 6)
  colnames(table) <- paste0(name, "_", seq_len(ncol(table)))
  factors <- cbind(factors, table)
  full <- list(data = two, weights = ~weight, repweights = table[position, ] * two$weight, combined.weights = TRUE)
  design <- do.call(svrepdesign, c(full, settings[[name]]))
  estimate_all(name, design, "half", function(part) ncol(table) - 1)
}

write.csv(found, "tests/reference/direct.csv", row.names = FALSE, na = "", quote = FALSE)
write.csv(factors, "tests/reference/direct_replicates.csv", row.names = FALSE, quote = FALSE)
