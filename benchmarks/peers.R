# Usage: Rscript peers.R CASE DATA.csv
# Prints the median seconds, and then the answer that ours must agree with.
suppressMessages({library(survival); library(mgcv); library(lme4)})
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2], stringsAsFactors = TRUE)

cases <- list(
  pseudo = function() {
    curve <- survfit(Surv(time, status) ~ 1, data = rows)
    1 - as.vector(t(pseudo(curve, times = c(40, 50, 60), type = "pstate")[1:50, ]))
  },
  clogit = function() coef(clogit(I(time <= 46) ~ z + x + strata(id), data = rows)),
  gamm = function() {
    fit <- suppressMessages(gamm(y ~ event * factor(study) + z:cell + s(x, by = cell, bs = "cr", k = 10),
                                 random = list(id = ~1), family = quasibinomial, data = rows, verbosePQL = FALSE))
    coef(fit$gam)[grep("^z:", names(coef(fit$gam)))]
  },
  coxph = function() coef(coxph(Surv(time, status) ~ x1 + x2 + z, data = rows, ties = "breslow")),
  glmer = function() fixef(glmer(hepato ~ time + trt + (1 | id), data = rows, family = binomial, nAGQ = 25))
)

if (arguments[1] == "versions") {
  names <- c("survival", "mgcv", "lme4")
  cat(sprintf("R %s, %s\n", getRversion(), paste(names, sapply(names, function(name) format(packageVersion(name))), collapse = ", ")))
} else {
  seconds <- sapply(1:3, function(k) system.time(answer <<- cases[[arguments[1]]]())[["elapsed"]])
  cat(format(c(median(seconds), answer), digits = 12), "\n")
}
