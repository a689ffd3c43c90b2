# Usage: Rscript peers.R CASE DATA.csv
# Prints the median seconds, and then the answer that ours must agree with.
suppressMessages({library(survival); library(mgcv); library(lme4)})
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2], stringsAsFactors = TRUE)

weighted_cox <- function(ties) {
  fit <- coxph(Surv(time, status) ~ x + p_carrier + o + strata(site), data = rows, weights = weight, robust = TRUE, ties = ties)
  c(coef(fit), sqrt(diag(vcov(fit))))
}

interval_fit <- function(replicates) {
  rows$right[is.na(rows$right)] <- Inf
  coef(icenReg::ic_sp(cbind(left, right) ~ x + p_carrier, data = rows, model = "ph", bs_samples = replicates))
}

cases <- list(
  incidence = function() {
    curve <- survfit(Surv(time, factor(status)) ~ 1, data = rows, se.fit = FALSE)
    as.vector(t(pseudo(curve, times = c(50, 60, 70), type = "pstate")[1:50, 2, ]))
  },
  breslow = function() weighted_cox("breslow"),
  efron = function() weighted_cox("efron"),
  matched = function() {
    fit <- coxph(Surv(time, status) ~ x + trt + strata(pair), data = rows)
    c(coef(fit), sqrt(diag(vcov(fit))))
  },
  ic_sp = function() interval_fit(0),
  bootstrap = function() interval_fit(100),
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
  frailty = function() coxme::fixef(coxme::coxme(Surv(time, status) ~ trt + x + (1 | family), data = rows)),
  nested = function() coxme::fixef(coxme::coxme(Surv(time, status) ~ trt + x + (1 | centre / family), data = rows)),
  smooth = function() {
    coef(gam(time ~ trt + x + s(w, bs = "cr", k = 16), weights = status, family = cox.ph, method = "REML", data = rows))[1:2]
  },
  tt = function() {
    knots <- quantile(log(rows$time[rows$status == 1]), c(0, 1, 2, 3) / 3)
    in_time <- function(x, t, ...) x * splines::ns(log(t), knots = knots[2:3], Boundary.knots = knots[c(1, 4)], intercept = TRUE)
    coef(coxph(Surv(time, status) ~ trt + x + tt(z), data = rows, tt = in_time))[1:2]
  },
  glmer = function() fixef(glmer(hepato ~ time + trt + (1 | id), data = rows, family = binomial, nAGQ = 25))
)

if (arguments[1] == "versions") {
  names <- c("survival", "mgcv", "lme4", "coxme")
  cat(sprintf("R %s, %s\n", getRversion(), paste(names, sapply(names, function(name) format(packageVersion(name))), collapse = ", ")))
} else if (arguments[1] == "has_icenreg") {
  cat(requireNamespace("icenReg", quietly = TRUE))
} else {
  repeats <- if (arguments[1] %in% c("bootstrap", "frailty", "nested", "smooth", "tt")) 1 else 3
  seconds <- sapply(seq_len(repeats), function(k) system.time(answer <<- cases[[arguments[1]]]())[["elapsed"]])
  cat(format(c(median(seconds), answer), digits = 12), "\n")
}
