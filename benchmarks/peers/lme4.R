# The respondent bootstrap of normal TTO with a random intercept: Rscript lme4.R DATA_FOLDER
# It reads counts.csv, and writes found.csv (the estimate, then the replicates) and seconds.txt (for one replicate).
suppressMessages(library(lme4))
tto <- read.csv(file.path(commandArgs(TRUE)[1], "tto.csv"))
counts <- read.csv("counts.csv")
times <- as.matrix(counts[match(tto$respondent, counts$respondent), -1])
x <- do.call(cbind, lapply(4:0, function(place) outer(tto$state %/% 10^place %% 10, 2:5, "==") + 0))
loss <- 1 - tto$value
person <- match(tto$respondent, counts$respondent)

control <- lmerControl(
  calc.derivs = FALSE, check.rankX = "ignore", check.scaleX = "ignore", check.conv.singular = "ignore",
  optCtrl = list(xtol_abs = 1e-4, ftol_abs = 1e-3)
)
fit <- function(rows, group, start) {
  drawn <- list(loss = loss[rows], x = x[rows, ], group = structure(group, levels = as.character(seq_len(max(group))), class = "factor"))
  lmer(loss ~ 0 + x + (1 | group), drawn, REML = FALSE, start = start, control = control)
}
whole <- fit(seq_along(loss), match(person, unique(person)), NULL)

# refit() and bootMer() keep the design, which drawing respondents changes. So each replicate is a warm-started fit.
replicate_of <- function(index) {
  rows <- rep(seq_along(loss), times[, index])
  copy <- person[rows] * 100 + sequence(times[, index])
  fixef(fit(rows, match(copy, unique(copy)), getME(whole, "theta")))
}
seconds <- system.time(
  found <- parallel::mclapply(seq_len(ncol(times)), replicate_of, mc.cores = parallel::detectCores())
)[["elapsed"]]
write.table(do.call(rbind, c(list(fixef(whole)), found)), "found.csv", sep = ",", row.names = FALSE, col.names = FALSE)
cat(seconds / ncol(times), file = "seconds.txt")
