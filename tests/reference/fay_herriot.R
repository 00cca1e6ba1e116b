# Writes fay_herriot.csv and fay_herriot_parameters.csv with metafor. Run it in this folder.
library(metafor)
set.seed(11)
d <- data.frame(area = 1:25, x = round(rnorm(25), 3), v = round(exp(runif(25, -2, 1)), 3))
d$y <- round(1 + d$x + rnorm(25) + rnorm(25, sd = sqrt(d$v)), 3)
parameters <- NULL
methods <- c(reml = "REML", ml = "ML", fh = "PM", pr = "HE")
for (name in names(methods)) {
  fit <- rma(y, v, mods = ~x, data = d, method = methods[[name]], control = list(threshold = 1e-12, tol = 1e-12))
  best <- blup(fit)
  d[[name]] <- best$pred
  d[[paste0(name, "_naive")]] <- best$se^2
  parameters <- rbind(parameters, data.frame(
    method = name, sigma2_v = fit$tau2, slope = fit$beta[2], slope_se = fit$se[2],
    log_likelihood = fit$fit.stats["ll", "ML"]
  ))
}
write.csv(d, "fay_herriot.csv", row.names = FALSE)
write.csv(parameters, "fay_herriot_parameters.csv", row.names = FALSE)
