# Simulates the data of tests/population/random_stock, and writes TMB's results beside them:
#   Rscript benchmarks/random_tmb.R [FOLDER TO COMPILE IN]
suppressMessages(library(TMB))
out <- normalizePath("tests/population/random_stock")
work <- c(commandArgs(trailingOnly = TRUE), tempdir())[1]
invisible(file.copy("benchmarks/random_tmb.cpp", work, overwrite = TRUE, copy.date = TRUE))
setwd(work)
invisible(compile("random_tmb.cpp", "-O0 -g0"))
dyn.load(dynlib("random_tmb"))

set.seed(1)
years <- 2001:2020
size <- c(67.5, 82.5, 97.5, 112.5)
weight <- c(0.2, 0.4, 0.7, 1.1)
growth <- rbind(c(0.2, 0.7, 0.1, 0), c(0, 0.3, 0.6, 0.1), c(0, 0, 0.4, 0.6), c(0, 0, 0, 1))
ar1 <- function(n, sd, rho) as.numeric(arima.sim(list(ar = rho), n, sd = sd))
truth <- 2 + ar1(22, 0.8, 0.5)
recruits <- exp(5 + ar1(20, 0.5, 0.3) - 0.4 * (truth[1:20] - 2))
natural <- 0.3 * exp(cumsum(rnorm(20, 0, 0.15)))
fishing <- exp(-1 + ar1(20, 0.4, 0.5))
catchability <- 0.8 * exp(ar1(20, 0.1, 0.4))
n <- exp(c(5.2, 4.9, 4.6, 4.8))
landed <- index <- numeric(20)
counts <- matrix(0, 20, 4)
for (t in 1:20) {
  seen <- n * plogis(0.1 * (size - 75 * exp(rnorm(1, 0, 0.03))))
  index[t] <- signif(catchability[t] * sum(seen * weight) * rlnorm(1, 0, 0.1), 5)
  counts[t, ] <- rmultinom(1, 400, seen)
  n <- n * exp(-0.625 * natural[t])
  caught <- n * (1 - exp(-fishing[t] * plogis(0.2 * (size - 100))))
  landed[t] <- signif(sum(caught * weight) * rlnorm(1, 0, 0.05), 5)
  n <- drop((n - caught) %*% growth) * exp(-0.375 * natural[t]) + c(recruits[t], 0, 0, 0)
}
index[c(5, 11, 12)] <- NA
temperature <- replace(round(rnorm(22, truth, 0.3), 2), c(1, 8, 9, 17), NA)

keep <- function(name, ...) {
  rows <- na.omit(data.frame(...))
  write.csv(rows, file.path(out, paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
}
keep("catch", series = "pot", year = years, value = landed, cv = 0.05)
keep("indices", series = "survey", year = years, value = index, cv = 0.1)
keep("covariates", series = "temperature", year = 1999:2020, value = temperature, sd = 0.3)
keep("size_compositions", series = "survey", year = rep(years, each = 4), sample_size = 400,
     size = size, value = c(t(counts + 0 * index)))

start <- list(
  log_first = rep(5, 4), mortality = log(0.3), q = log(0.8), z50 = 75,
  recruitment_process_sd = log(0.6), recruitment_process_correlation = 0.3,
  natural_mortality_process_sd = log(0.15),
  fishing_pot_process_mean = -1, fishing_pot_process_sd = log(0.5),
  fishing_pot_process_correlation = 0.4,
  catchability_survey_process_sd = log(0.1), catchability_survey_process_correlation = -0.4,
  selectivity_survey_process_sd = log(0.03),
  temperature_process_mean = 2, temperature_process_sd = log(0.7),
  temperature_process_correlation = 0.5, temperature_effect = -0.3,
  r = 0 * years, m = 0 * years, log_f = 0 * years - 1, c = 0 * years, s = 0 * years,
  truth = rep(2, 22)
)
build <- function(held = character()) MakeADFun(
  list(size = size, weight = weight, growth = growth, landed = landed, index = index,
       counts = counts, temperature = temperature),
  start, map = sapply(held, function(name) factor(NA), simplify = FALSE),
  random = c("r", "m", "log_f", "c", "s", "truth"), DLL = "random_tmb", silent = TRUE,
  inner.control = list(maxit = 1000, tol = 1e-12, grad.tol = 1e-12, step.tol = 1e-12)
)
every <- build()

# Twenty years cannot separate so many variances, so the fit holds these at their start.
held <- c("natural_mortality_process_sd", "catchability_survey_process_sd",
          "catchability_survey_process_correlation", "selectivity_survey_process_sd")
model <- build(held)
best <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 500, eval.max = 500))$par
curvature <- function() optimHess(best, model$fn, model$gr, control = list(ndeps = 0 * best + 1e-4))
for (i in 1:2) best <- best - solve(curvature(), drop(model$gr(best)))
hessian <- curvature()
objective <- model$fn(best)
model$env$last.par.best <- model$env$last.par
report <- sdreport(model, best, hessian, bias.correct = TRUE)

named <- function(values, like) {
  keys <- replace(names(like), 1:4, sprintf("log_first[%d]", 1:4))
  sprintf("{\n%s\n  }", paste(sprintf('    "%s": %.12g', keys, values), collapse = ",\n"))
}
listed <- function(values) sprintf("[%s]", paste(sprintf("%.10g", values), collapse = ", "))
entries <- c(
  version = sprintf('"TMB %s"', packageVersion("TMB")),
  start = named(every$par, every$par),
  objective_at_start = sprintf("%.12f", every$fn(every$par)),
  gradient_at_start = named(every$gr(every$par), every$par),
  objective = sprintf("%.12f", objective),
  estimates = named(best, best),
  standard_errors = named(sqrt(diag(report$cov.fixed)), best),
  mmb_and_recruitment = listed(report$value),
  their_standard_errors = listed(report$sd),
  their_means = listed(report$unbiased$value)
)
text <- paste(sprintf('  "%s": %s', names(entries), entries), collapse = ",\n")
writeLines(c("{", text, "}"), file.path(out, "tmb.json"))
cat("Largest gradient at the optimum:", max(abs(model$gr(best))), "\n")
