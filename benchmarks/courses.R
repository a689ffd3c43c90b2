# Usage: Rscript courses.R ROWS.csv
# Prints the seconds of an illness-death Cox model with its occupancy, and the chances of being well and ill at 3.
suppressMessages(library(survival))
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
rows$entered <- factor(rows$status, 0:2, c("censored", "ill", "dead"))

seconds <- system.time({
  fit <- coxph(Surv(start, stop, entered) ~ trt, rows, id = id, ties = "breslow", robust = FALSE,
               control = coxph.control(timefix = FALSE))
  curves <- survfit(fit, newdata = data.frame(trt = 0))
})[["elapsed"]]
cat(seconds, curves$pstate[findInterval(3, curves$time), 1, 1:2])
