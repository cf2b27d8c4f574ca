# Times TMB for benchmarks/smoother.py. Run in a folder that holds smoother_tmb.cpp:
#   Rscript smoother_tmb.R SURVEY.csv REPEATS REPLICATES
# Prints the negative log-likelihood, the CPU seconds of a fit, and those of all the refits.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
if (!file.exists(dynlib("smoother_tmb"))) invisible(compile("smoother_tmb.cpp", "-O2"))
dyn.load(dynlib("smoother_tmb"))

survey <- read.csv(arguments[1])
data <- list(
  year = survey$year - min(survey$year),
  stratum = as.integer(factor(survey$strata)) - 1L,
  log_observed = log(survey$biomass),
  log_sd = sqrt(log1p((survey$cv + 1e-7)^2))
)
years <- 0:max(data$year)
lines <- sapply(split(seq_len(nrow(survey)), data$stratum), function(rows) {
  approx(data$year[rows], data$log_observed[rows], years, rule = 2)$y
})

fit <- function(data, start, standard_errors) {
  model <- MakeADFun(data, start, random = "state", DLL = "smoother_tmb", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 1000, eval.max = 1000))
  if (standard_errors) sdreport(model, getReportCovariance = FALSE)
  best
}
cpu <- function(work) sum(system.time(work, gcFirst = FALSE)[c("user.self", "sys.self")])

start <- list(log_process_error = rep(0, ncol(lines)), state = lines)
repeats <- as.integer(arguments[2])
best <- fit(data, start, TRUE)
one_fit <- cpu(for (i in seq_len(repeats)) fit(data, start, TRUE)) / repeats

# As in crabjax, each refit starts at the values that its survey was simulated from.
set.seed(1)
refits <- cpu(for (i in seq_len(as.integer(arguments[3]))) {
  state <- matrix(lines[1, 1] + cumsum(c(0, rnorm(max(years), 0, exp(best$par[1])))))
  data$log_observed <- rnorm(nrow(survey), state[data$year + 1], data$log_sd)
  fit(data, list(log_process_error = best$par, state = state), FALSE)
})
cat(sprintf("\n%.10f %g %g\n", best$objective, one_fit, refits))
