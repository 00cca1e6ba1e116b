# One chain of JAGS on a hierarchical model. Writes its draws of every area; prints the seconds that
# compilation, adaptation, warm-up and sampling took. Arguments: folder, model, draws.
suppressMessages(library(rjags))
arguments <- commandArgs(TRUE)
areas <- as.list(read.csv(file.path(arguments[1], "areas.csv")))
code <- c(
  fay_herriot = "model {
    for (i in 1:length(y)) {
      theta[i] ~ dnorm(b0 + b1 * x1[i] + b2 * x2[i], 1 / spread)
      y[i] ~ dnorm(theta[i], 1 / v[i])
    }
    b0 ~ dnorm(0, 1e-8); b1 ~ dnorm(0, 1e-8); b2 ~ dnorm(0, 1e-8)
    spread ~ dunif(0, 100)
  }",
  beta_binomial = "model {
    for (i in 1:length(s)) {
      theta[i] ~ dbeta(a, b)
      s[i] ~ dbin(theta[i], n[i])
    }
    mu ~ dunif(0, 1); rho ~ dunif(0, 1)
    spread <- 1 / rho - 1
    a <- mu * spread; b <- (1 - mu) * spread
  }",
  unmatched = "model {
    for (i in 1:length(y)) {
      u[i] ~ dnorm(b0 + b1 * x1[i], precision)
      theta[i] <- ilogit(u[i])
      y[i] ~ dnorm(theta[i], 1 / v[i])
    }
    b0 ~ dnorm(0, 0.01); b1 ~ dnorm(0, 0.01)
    sigma ~ dt(0, 1, 1) T(0, )
    spread <- sigma^2
    precision <- 1 / spread
  }"
)[[arguments[2]]]
inits <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
if (arguments[2] == "fay_herriot") inits$spread <- 1
seconds <- system.time({
  model <- jags.model(textConnection(code), areas, inits, n.adapt = 200, quiet = TRUE)
  update(model, 200, progress.bar = "none")
  draws <- jags.samples(model, c("theta", "spread"), as.integer(arguments[3]), progress.bar = "none")
})[["elapsed"]]
answer <- cbind(t(draws$theta[, , 1]), draws$spread[1, , 1])
write.csv(signif(answer, 6), file.path(arguments[1], "answer.csv"), row.names = FALSE)
cat(seconds, "\n")
