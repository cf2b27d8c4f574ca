# sdmTMB's fit and corrected index for one reference case, which spatial_index.py times.
library(sdmTMB)
case <- commandArgs(TRUE)[1]
given <- jsonlite::fromJSON(file.path(case, "options.json"))
table <- function(name) read.csv(file.path(case, given[[name]]))
hauls <- table("hauls")

triangles <- fmesher::fm_rcdt_2d_inla(
  loc = as.matrix(table("vertices")), tv = as.matrix(table("triangles")) + 1L
)
unsurveyed <- setdiff(given$model_years, hauls$year)
means <- if (given$year_effects) "0 + factor(year)" else "1"
fit <- sdmTMB(
  reformulate(c(means, unlist(given$covariates)), "response"),
  data = hauls,
  mesh = make_mesh(hauls, c("x", "y"), mesh = triangles),
  time = "year",
  family = switch(given$family,
    "tweedie" = tweedie(),
    "delta-gamma" = delta_gamma(),
    delta_gamma(type = "poisson-link")
  ),
  spatiotemporal = given$spatiotemporal,
  anisotropy = given$anisotropy,
  offset = if (!is.null(given$offset)) log(hauls[[given$offset]]),
  extra_time = if (length(unsurveyed) && !given$year_effects) unsurveyed
)
cells <- replicate_df(table("grid"), "year", given$index_years)
index <- get_index(predict(fit, cells, return_tmb_object = TRUE), area = cells$area, bias_correct = TRUE)

# A time counts only if it is for the same answer.
expected <- jsonlite::fromJSON(file.path(case, "expected.json"))
stopifnot(abs(index$est / expected$index$bias_corrected - 1) < 1e-4)
