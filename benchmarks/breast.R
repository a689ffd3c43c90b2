# Usage: Rscript breast.R PEOPLE.csv
# Writes kinship2's Minnesota breast cancer families there. Prints coxme's seconds, its estimate and error, and its sd.
suppressMessages({library(coxme); library(kinship2)})
data(minnbreast)
people <- transform(minnbreast, parous = as.integer(parity > 0))
write.csv(people, commandArgs(trailingOnly = TRUE)[1], row.names = FALSE, na = "")

seconds <- system.time({
  related <- kinship(with(people, pedigree(id, fatherid, motherid, sex, famid = famid)))
  fit <- coxme(Surv(endage, cancer) ~ parous + (1 | id), people, subset = sex == "F" & proband == 0,
               varlist = coxmeMlist(2 * related, rescale = FALSE), ties = "breslow")
})[["elapsed"]]
cat(seconds, fixef(fit), sqrt(vcov(fit)[1]), sqrt(VarCorr(fit)$id))
