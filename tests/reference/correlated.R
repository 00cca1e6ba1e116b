# Writes correlated.csv: fits of metafor's rma.mv to the tables correlated_*.csv, which this script also simulates.
library(metafor)
set.seed(20)
draw <- function(covariance) drop(t(chol(covariance)) %*% rnorm(nrow(covariance)))
control <- list(rel.tol = 1e-10, iter.max = 1000, eval.max = 2000)
found <- NULL
keep <- function(model, method, fit, parameters) {
  values <- c(parameters, setNames(coef(fit), paste0("beta", seq_along(coef(fit)))))
  if (method == "ML") values <- c(values, log_likelihood = as.numeric(logLik(fit)))
  found <<- rbind(found, data.frame(model, method = tolower(method), name = names(values), value = values))
}

map <- data.frame(area = 1:50, east = round(runif(50, 0, 10), 2), north = round(runif(50, 0, 10), 2),
                  x = round(rnorm(50), 2), v = round(runif(50, 0.2, 0.8), 2), all = 1)
map$y <- round(map$x + draw(2 * exp(-0.6 * as.matrix(dist(map[c("east", "north")]))) + diag(map$v)), 3)

years <- c(2015, 2016, 2018, 2019, 2022)
panel <- data.frame(area = rep(1:25, each = 5), year = years, x = round(rnorm(125), 2), v = round(runif(125, 0.2, 0.8), 2))
lag <- abs(outer(years, years, "-"))
errors <- kronecker(diag(25), 0.3^lag) * sqrt(outer(panel$v, panel$v))
panel$y <- round(panel$x + draw(kronecker(diag(25), 1.5 + 0.55^lag) + errors), 3)
panel$y[c(3, 14, 15, 61)] <- NA
seen <- !is.na(panel$y)

wide <- data.frame(area = 1:40, x = round(rnorm(40), 2), w = round(rnorm(40), 2))
long <- data.frame(wide[rep(1:40, each = 3), ], variable = factor(0:2), v = round(runif(120, 0.2, 0.8), 2))
tied <- kronecker(diag(40), 0.4 + 0.6 * diag(3)) * sqrt(outer(long$v, long$v))
sigma <- matrix(c(1, 0.5, -0.4, 0.5, 2, 0.3, -0.4, 0.3, 1.5), 3)
long$y <- round(long$x + draw(kronecker(diag(40), sigma) + tied), 3)
long$y[c(2, 10, 12, 45, 46)] <- NA
given <- !is.na(long$y)
design <- with(long, cbind(variable == 0, (variable == 0) * x, variable == 1, (variable == 1) * x,
                           (variable == 1) * w, variable == 2))

for (method in c("REML", "ML")) {
  fit <- rma.mv(y ~ x, v, random = ~ east + north | all, struct = "SPEXP", data = map, method = method, control = control)
  keep("exponential", method, fit, c(sigma2_v = fit$tau2, decay = 1 / fit$rho))

  fit <- rma.mv(y ~ x, errors[seen, seen], random = list(~ 1 | area, ~ year | area), struct = "CAR",
                data = panel[seen, ], method = method, control = control)
  keep("panel", method, fit, c(sigma2_v = fit$sigma2, sigma2_u = fit$tau2 * (1 - fit$rho^2), rho = fit$rho))

  for (struct in c("UN", "DIAG")) {
    fit <- rma.mv(y, tied[given, given], mods = design[given, ], intercept = FALSE, random = ~ variable | area,
                  struct = struct, data = long[given, ], method = method, control = control)
    values <- setNames(fit$tau2, sprintf("sigma2_v[y%d]", 0:2))
    if (struct == "UN") values <- c(values, setNames(fit$rho, c("rho_v[y0,y1]", "rho_v[y0,y2]", "rho_v[y1,y2]")))
    keep(c(UN = "unstructured", DIAG = "diagonal")[[struct]], method, fit, values)
  }
}

save <- function(table, name) write.csv(table, paste0(name, ".csv"), row.names = FALSE, na = "")
save(map[names(map) != "all"], "correlated_map")
save(panel, "correlated_panel")
save(long, "correlated_outcomes")
save(found, "correlated")
