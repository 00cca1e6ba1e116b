# Arguments: the folder with units.csv, and a model formula. Writes the coefficients, then the variances.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
units <- read.csv(file.path(arguments[1], "units.csv"))
formula <- as.formula(arguments[2])

invisible(suppressMessages(suppressWarnings(lmer(formula, head(units, 20000)))))
seconds <- system.time(fit <- lmer(formula, units))[["elapsed"]]
answer <- data.frame(value = c(fixef(fit), as.data.frame(VarCorr(fit))$vcov))
write.csv(answer, file.path(arguments[1], "answer.csv"), row.names = FALSE)
cat(seconds, "\n")
