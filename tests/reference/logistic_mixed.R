# Writes logistic_mixed.csv: lme4's fits to the California schools. Run it in this folder.
library(lme4)

schools <- read.csv("../../sae_polars/datasets/schools.csv")
schools$high <- as.integer(schools$score > 700)
schools$poor <- schools$meals / 100
control <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

describe <- function(case, fit, plug_in) {
  values <- c(
    setNames(fixef(fit), paste0("beta", seq_along(fixef(fit)))),
    setNames(sqrt(diag(as.matrix(vcov(fit)))), paste0("se", seq_along(fixef(fit)))),
    sigma2_v = as.numeric(VarCorr(fit)[[1]]),
    plug_in
  )
  data.frame(case = case, name = names(values), value = unname(values))
}

# Every fifth school is the sample, and all of them the population.
sample <- schools[seq(1, nrow(schools), 5), ]
units <- glmer(high ~ poor + type + (1 | county), sample, binomial, control, nAGQ = 25)
chance <- predict(units, schools, type = "response", allow.new.levels = TRUE)
one <- describe("units", units, c(log_likelihood = as.numeric(logLik(units)), tapply(chance, schools$county, mean)))

# Counts by county and type, with a large area variance.
cells <- aggregate(cbind(high, n = 1) ~ county + type, schools, sum)
counts <- glmer(cbind(high, n - high) ~ type + (1 | county), cells, binomial, control, nAGQ = 25)
two <- describe("counts", counts, NULL)

write.csv(rbind(one, two), "logistic_mixed.csv", row.names = FALSE)
