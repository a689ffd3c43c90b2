# Usage: Rscript joint_peers.R CASE FOLDER
# FOLDER holds visits.csv and patients.csv. Prints the seconds taken, or NA if the peer is not installed.
# A posterior's draws are left there as draws.csv, one chain after another.
arguments <- commandArgs(trailingOnly = TRUE)
in_folder <- function(name) file.path(arguments[2], name)
visits <- read.csv(in_folder("visits.csv"))
patients <- read.csv(in_folder("patients.csv"))
visits$trt <- patients$trt[match(visits$id, patients$id)]
patients$years <- patients$time
patients$died <- as.numeric(patients$status == 1)

current_value <- function() {
  data <- joineR::jointdata(longitudinal = visits[c("id", "time", "log_bili")], survival = patients[c("id", "years", "died")],
                            baseline = patients[c("id", "trt", "age")], id.col = "id", time.col = "time")
  fit <- function() joineR::joint(data, log_bili ~ time + trt, Surv(years, died) ~ trt + age, model = "intslope")
  median(replicate(3, system.time(fit())[["elapsed"]]))
}

# The separate fits, which JMbayes2 starts from, are not timed. It is given two cores, as we are.
timed_posterior <- function(hazard, markers, ...) {
  seconds <- system.time(fit <- JMbayes2::jm(hazard, markers, time_var = "time", cores = 2, ...))[["elapsed"]]
  reported <- fit$mcmc[grep("^(betas|gammas|alphas|sigmas|D)[0-9]*$", names(fit$mcmc))]
  draws <- do.call(cbind, lapply(reported, function(chains) do.call(rbind, chains)))
  write.csv(draws[, apply(draws, 2, sd) > 0], in_folder("draws.csv"), row.names = FALSE)
  seconds
}

bilirubin <- function() nlme::lme(log_bili ~ time + trt, random = ~ time | id, data = visits)

three_markers <- function() {
  albumin <- nlme::lme(albumin ~ time + trt, random = ~ time | id, data = visits)
  hepato <- GLMMadaptive::mixed_model(hepato ~ time + trt, random = ~ time | id, data = visits, family = binomial())
  timed_posterior(coxph(Surv(years, died) ~ trt + age, data = patients), list(bilirubin(), albumin, hepato))
}

causes <- function() {
  patients$outcome <- factor(patients$status, 0:2, c("alive", "death", "transplant"))
  stacked <<- JMbayes2::crisk_setup(patients, "outcome", "alive", nameStrata = "cause")
  hazard <- coxph(Surv(years, status2) ~ (trt + I(age - 50)):strata(cause), data = stacked)
  timed_posterior(hazard, list(bilirubin()), functional_forms = list(log_bili = ~ value(log_bili):cause))
}

peer <- if (arguments[1] == "current_value") "joineR" else "JMbayes2"
if (requireNamespace(peer, quietly = TRUE)) {
  suppressMessages({library(survival); library(peer, character.only = TRUE)})
  cat(get(arguments[1])(), "\n")
} else {
  cat("NA\n")
}
