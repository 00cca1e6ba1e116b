# Writes the bayes_jags_*.csv files: seeded data, and JAGS's posterior means, standard deviations and
# Monte Carlo errors. Run from this folder: Rscript bayes_jags.R
suppressMessages(library(rjags))
set.seed(7)
results <- NULL

run <- function(case, code, data, nodes, iterations, inits = list()) {
  inits <- c(inits, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
  model <- jags.model(textConnection(code), data, inits, quiet = TRUE)
  update(model, 3000, progress.bar = "none")
  draws <- coda.samples(model, nodes, iterations, thin = 5, progress.bar = "none")[[1]]
  draws <- draws[, unlist(lapply(nodes, function(node) grep(paste0("^", node, "(\\[|$)"), colnames(draws))))]
  message(case)
  sds <- apply(draws, 2, sd)
  results <<- rbind(results, data.frame(
    case = case, node = colnames(draws), mean = signif(colMeans(draws), 6), sd = signif(sds, 6),
    error = signif(sds / sqrt(effectiveSize(draws)), 3)
  ))
}

m <- 16
x <- round(rnorm(m), 2)
se <- round(runif(m, 0.01, 0.04), 3)
y <- round(exp(-2.5 + 0.4 * x + rnorm(m, 0, 0.4)) + se * rnorm(m), 3)
n <- sample(10:60, m, replace = TRUE)
shares <- matrix(rgamma(3 * m, c(3, 5, 8)), 3)
counts <- t(sapply(1:m, function(i) rmultinom(1, n[i], shares[, i])))
areas <- data.frame(area = 1:m, x, y, v = se^2, c = sample(2:9, m, TRUE), a = counts[, 1], b = counts[, 2], d = counts[, 3])
write.csv(areas, "bayes_jags_areas.csv", row.names = FALSE)

unmatched <- "model {
  for (i in 1:m) {
    u[i] ~ dnorm(b0 + b1 * z[i], 1 / sigma^2)
    y[i] ~ dnorm(theta[i], 1 / v[i])
    %s
  }
  b0 ~ dnorm(level, 0.01)
  b1 ~ dnorm(0, 0.01)
  sigma ~ dt(0, 1, 1) T(0, )
}"
given <- list(m = m, y = y, v = se^2, z = (x - mean(x)) / sqrt(mean((x - mean(x))^2)))
start <- list(u = rep(-2.5, m), b0 = -2.5, b1 = 0, sigma = 0.5)
run("log", sprintf(unmatched, "theta[i] <- exp(u[i])"), c(given, level = log(median(pmax(y, se)))),
    c("theta", "sigma"), 6e4, start)
run("logit", sprintf(unmatched, "theta[i] <- ilogit(u[i])"), c(given, level = 0), c("theta", "sigma"), 6e4, start)
given[c("y", "v")] <- list(y * areas$c, (se * areas$c)^2)
run("undercount", sprintf(unmatched, "theta[i] <- c[i] / (exp(-u[i]) - 1)\n below[i] ~ dinterval(u[i], 0)"),
    c(given, list(level = 0, c = areas$c, below = rep(0, m))), c("theta", "sigma"), 6e4, start)

# The prior of the overall shares enters as a further factor of the likelihood, through a Poisson zero.
dirichlet <- "model {
  for (i in 1:m) {
    for (k in 1:3) {
      g[k, i] ~ dgamma(tau * h[k] / sum(h), 1)
      theta[k, i] <- g[k, i] / sum(g[, i])
    }
    counts[i, ] ~ dmulti(theta[, i], n[i])
  }
  for (k in 1:3) { h[k] ~ dexp(1) }
  rho ~ dunif(0, 1)
  tau <- 1 / rho - 1
  zero ~ dpois(1 - inprod(prior - 1, log(theta %*% w)))
}"
given <- list(m = m, n = n, counts = counts, w = areas$c / sum(areas$c), zero = 0)
start <- list(g = t(counts) + 1, h = rep(1, 3), rho = 0.1)
run("dirichlet", dirichlet, c(given, list(prior = rep(1, 3))), c("theta", "rho"), 2e4, start)
run("dirichlet_prior", dirichlet, c(given, list(prior = 800 * c(0.25, 0.3, 0.45))), c("theta", "rho"), 2e4, start)

area <- rep(1:10, sample(2:7, 10, TRUE))
units <- data.frame(area, x = round(rnorm(length(area)), 2))
units$y <- round(5 + units$x + rnorm(10)[area] + rnorm(length(area), 0, 1.2), 2)
write.csv(units, "bayes_jags_units.csv", row.names = FALSE)
run("nested_error", "model {
  for (j in 1:length(y)) { y[j] ~ dnorm(b0 + b1 * x[j] + v[area[j]], precision) }
  for (i in 1:10) {
    v[i] ~ dnorm(0, 1 / sigma2)
    theta[i] <- b0 + b1 * i / 10 + v[i]
  }
  b0 ~ dnorm(0, 1e-8)
  b1 ~ dnorm(0, 1e-8)
  sigma2 ~ dunif(0, 1e4)
  precision ~ dgamma(1e-6, 1e-6)
}", as.list(units), "theta", 1e5, list(sigma2 = 1, precision = 1))

write.csv(results, "bayes_jags_results.csv", row.names = FALSE)
