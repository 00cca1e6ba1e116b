# Writes unit_lme4.csv: lme4's fits to the California schools. Run from the repository's root.
library(lme4)

schools <- read.csv("sae_polars/datasets/schools.csv")
schools <- schools[seq(1, nrow(schools), by = 3), ]
schools$poor <- schools$meals / 100
schools$band <- schools$college_parents %/% 5
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

random <- list(
  one_fold = "(1 | county)",
  nested = "(1 | county) + (1 | county:district)",
  crossed = "(1 | county) + (1 | band)",
  slopes = "(1 + poor | county)",
  uncorrelated = "(1 | county) + (0 + poor | county)",
  crossed_slopes = "(1 + poor | county) + (1 | band)"
)

rows <- list()
for (model in names(random)) for (method in c("reml", "ml")) {
  formula <- as.formula(paste("score ~ poor + english_learners + type +", random[[model]]))
  fit <- lmer(formula, schools, REML = method == "reml", control = control)
  parts <- as.data.frame(VarCorr(fit))
  group <- sub("\\.1$", "", parts$grp)
  first <- sub("(Intercept)", "intercept", parts$var1, fixed = TRUE)
  name <- ifelse(first == "intercept", sprintf("sigma2_v[%s]", group), sprintf("sigma2_v[%s,%s]", group, first))
  name <- ifelse(is.na(parts$var2), name, sprintf("rho[%s,%s,%s]", group, first, parts$var2))
  name[parts$grp == "Residual"] <- "sigma2_e"
  means <- tapply(fitted(fit), schools$county, mean)[1:12]
  add <- function(kind, name, value) {
    rows[[length(rows) + 1]] <<- data.frame(model, method, kind, name, value = signif(unname(value), 10))
  }
  add("parameter", name, ifelse(is.na(parts$var2), parts$vcov, parts$sdcor))
  add("coefficient", names(fixef(fit)), fixef(fit))
  add("se", names(fixef(fit)), sqrt(diag(as.matrix(vcov(fit)))))
  add("mean", names(means), as.vector(means))
  if (method == "ml") add("log_likelihood", "", as.numeric(logLik(fit)))
}
write.csv(do.call(rbind, rows), "tests/reference/unit_lme4.csv", row.names = FALSE)
