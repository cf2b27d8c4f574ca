# Reads the folder of `crabjax assess` for other R tools. It needs only base R.
#
#   source("results/crabjax.R")
#   all_out <- list(base = crabjax_gmacsr("results"))   # for gmacsr's getters and plots
#   out_new <- crabjax_stockplotr("results")            # for stockplotr and asar

# One of the folder's tables by name, or NULL if the assessment did not write it.
crabjax_table <- function(folder, name) {
  .crabjax_csv(file.path(folder, "tables", paste0(name, ".csv")))
}

# The single numbers and words of summary.json. A result that failed its checks gives a warning.
crabjax_summary <- function(folder) {
  facts <- .crabjax_csv(file.path(folder, "summary.csv"))
  if (is.null(facts)) {
    stop(folder, " holds no summary.csv. Write it with `crabjax assess MODEL --out ", folder, "`.", call. = FALSE)
  }
  if (!facts$trusted) warning("The assessment in ", folder, " failed its checks.", call. = FALSE)
  as.list(facts)
}

# The list that gmacsr makes of Gmacsall.out, with the elements that its plots use.
crabjax_gmacsr <- function(folder, model_name = NULL) {
  facts <- crabjax_summary(folder)
  read <- function(name) crabjax_table(folder, name)
  if (is.null(numbers <- read("numbers"))) {
    stop(folder, " is not of a size-structured model, which is what gmacsr draws.", call. = FALSE)
  }
  series <- read("series")
  years <- seq(min(numbers$year), facts$year - 1)
  sexes <- unique(numbers$sex)
  sizes <- unique(numbers$size)
  fishing <- read("mean_fishing")
  out <- list(
    model_name = if (is.null(model_name)) facts$model else model_name,
    stock = facts$model,
    wt_units = gsub(" ", "_", facts$biomass_unit),
    n_units = .crabjax_count(facts$numbers_unit),
    yr_range = range(years), mod_yrs = years,
    n_season = facts$n_seasons, n_fleets = nrow(fishing), fleet_names = fishing$fleet,
    n_sex = length(sexes), n_size_bins = length(sizes), size_mid_points = sizes,
    n_par = facts$n_parameters, max_gradient = facts$max_gradient, objective_function = facts$objective
  )
  out$derived_quant_summary <- .crabjax_yearly(read("abundance"), read("timeseries"), years)
  out <- c(out, .crabjax_limits(facts, read("reference_points"), fishing, out$derived_quant_summary))
  out$std <- .crabjax_std(read("timeseries"), out$model_name)

  estimates <- read("estimates")
  out$parameters <- data.frame(
    parameter_count = seq_len(nrow(estimates)), parameter = estimates$name,
    estimate = estimates$estimate, phase = ifelse(estimates$estimated, 1, -1),
    lower_bound = estimates$lower, upper_bound = estimates$upper, standard_error = estimates$se
  )
  mortality <- read("mortality_at_size")
  out$M_by_class <- data.frame(
    mortality[c("year", "sex")],
    maturity = sub("all", "undetermined", mortality$maturity), size = mortality$size, M = mortality$rate
  )
  grid <- expand.grid(
    season = seq_len(out$n_season), year = years, fleet = out$fleet_names, sex = sexes,
    stringsAsFactors = FALSE
  )[4:1]
  grid$F <- .crabjax_lookup(grid, read("capture_rates"), "rate", 0)
  out$F_by_sex_fleet_year_season <- grid[c("sex", "fleet", "year", "season", "F")]

  grid <- expand.grid(size = sizes, year = years, sex = sexes, stringsAsFactors = FALSE)[3:1]
  grid$molt_probability <- .crabjax_lookup(grid, .crabjax_curves(read("molting"), "molting"), "value", 1)
  out$molt_probability <- grid
  gear <- read("selectivity")
  caught <- .crabjax_curves(gear, c("selectivity", "catchability"))
  cells <- caught[c("year", "sex", "fleet", "size")]
  kept <- .crabjax_lookup(cells, .crabjax_curves(gear, "retention"), "value", 0)
  out$selectivity <- data.frame(cells, slx_capture = caught$value, slx_retention = kept)

  grid <- unique(numbers[c("year", "size")])
  for (sex in sexes) grid[[paste0(sex, "s")]] <- .crabjax_lookup(grid, numbers[numbers$sex == sex, ], "numbers", 0)
  out$n_matrix <- data.frame(grid[1:2], total = rowSums(grid[-(1:2)]), grid[-(1:2)], row.names = NULL)

  if (is.null(read("fit_totals"))) message("This assessment skipped its residuals, so the list has no fits to data.")
  c(out, .crabjax_totals(read("fit_totals"), series), .crabjax_sizes(read("fit_compositions"), series))
}

# The long table that stockplotr's convert_output gives for other programs. Biomass and catch are
# in tonnes, if the model's unit is known. Recruitment and indices stay in their own units.
crabjax_stockplotr <- function(folder) {
  facts <- crabjax_summary(folder)
  read <- function(name) crabjax_table(folder, name)
  columns <- c(
    "module_name", "label", "time", "era", "year", "month", "season", "subseason", "birthseas",
    "initial", "estimate", "uncertainty", "uncertainty_label", "likelihood", "fleet", "platoon",
    "area", "age", "sex", "growth_pattern", "bio_pattern", "settlement", "morph", "beg_mid", "type",
    "factor", "part", "kind", "nsim", "bin", "age_a", "length_bins", "count", "block"
  )
  parts <- list()
  add <- function(module, label, estimate, ..., se = NA, measure = "se") {
    if (!length(estimate)) return()
    if (grepl("biomass|_weight$|^ofl$|^abc$", label) && !is.na(facts$tonnes_in_unit)) {
      estimate <- estimate * facts$tonnes_in_unit
      se <- se * facts$tonnes_in_unit
    }
    rows <- data.frame(module_name = module, label = label, estimate = estimate, ..., uncertainty = se)
    rows$uncertainty_label <- ifelse(is.na(rows$uncertainty), NA, measure)
    rows[setdiff(columns, names(rows))] <- NA
    rows$era <- ifelse(is.na(rows$year), NA, "time")
    parts[[length(parts) + 1]] <<- rows[columns]
  }
  series <- read("timeseries")
  labels <- c(mmb = "spawning_biomass", recruitment = "recruitment")
  for (name in names(labels)) {
    rows <- series[series$quantity == name, ]
    add("time_series", labels[[name]], rows$estimate, year = rows$year, se = rows$se)
  }
  rows <- read("directed_fishing")
  add("time_series", "fishing_mortality", rows$f, year = rows$year)
  rows <- read("abundance")
  add("time_series", "biomass", rows$male_biomass, year = rows$year)
  rows <- rows[!is.na(rows$retained_catch), ]
  add("catch", "landings_weight", rows$retained_catch, year = rows$year)
  add("catch", "discard_weight", rows$total_catch - rows$retained_catch, year = rows$year)

  rows <- read("fit_totals")
  rows <- rows[rows$kind == "indices" & rows$fitted, ]
  add("index", "index_observed", rows$observed, year = rows$year, fleet = rows$series, se = rows$cv, measure = "cv")
  add("index", "index_predicted", rows$predicted, year = rows$year, fleet = rows$series)
  rows <- read("smoother_biomass_by_strata")
  add("index", "index_predicted", rows$pred, year = rows$year, fleet = rows$strata)
  rows <- rows[!is.na(rows$obs), ]
  add("index", "index_observed", rows$obs, year = rows$year, fleet = rows$strata, se = rows$obs_cv, measure = "cv")
  rows <- .crabjax_curves(read("selectivity"), c("selectivity", "catchability"))
  rows <- rows[rows$year < facts$year, ] # the plot is of the last year, which should have its fisheries
  add("selectivity", "selectivity", rows$value, year = rows$year, fleet = rows$fleet, sex = rows$sex, length_bins = rows$size)

  limits <- c(
    spawning_biomass_msy = "b_msy", spawning_biomass_target = "b_msy", spawning_biomass_msst = "msst",
    fishing_mortality_msy = "f_msy", fishing_mortality_ofl = "f_ofl", ofl = "ofl", abc = "abc"
  )
  for (label in names(limits)) add("reference_points", label, facts[[limits[[label]]]])
  rows <- read("components")
  add("likelihood", "likelihood", rows$value, type = rows$component, likelihood = rows$value)
  do.call(rbind, c(parts, make.row.names = FALSE))
}

.crabjax_csv <- function(file) {
  if (!file.exists(file)) return(NULL)
  table <- utils::read.csv(file, colClasses = "character", na.strings = "", check.names = FALSE, encoding = "UTF-8")
  words <- c("model", "series", "fleet", "group", "years", "name", "strata", "joined_to", "averaging_years")
  for (name in names(table)) {
    cells <- sub("^'([-=+@])", "\\1", table[[name]]) # the quote is for spreadsheets
    logical <- length(cells) && all(cells %in% c("True", "False"))
    table[[name]] <- if (name %in% words) cells else if (logical) cells == "True" else utils::type.convert(cells, na.strings = "", as.is = TRUE)
  }
  table
}

.crabjax_count <- function(unit) {
  known <- c("^(1000000|million)" = "1000000s", "^(1000|thousand)" = "1000s", "^(crab|one|number|1s?$)" = "1s")
  c(known[vapply(names(known), grepl, NA, tolower(unit))], unit)[[1]]
}

# The column `value` of `table` for each row of `keys`.
.crabjax_lookup <- function(keys, table, value, otherwise) {
  if (!NROW(table)) return(rep(otherwise, nrow(keys)))
  shared <- intersect(names(keys), setdiff(names(table), value))
  place <- match(do.call(paste, c(keys[shared], sep = "\r")), do.call(paste, c(table[shared], sep = "\r")))
  ifelse(is.na(place), otherwise, table[[value]][place])
}

.crabjax_years <- function(text) {
  unlist(lapply(strsplit(strsplit(text, "[,;] *")[[1]], "[-:]"), function(ends) {
    seq(as.numeric(ends[1]), as.numeric(ends[length(ends)]))
  }))
}

# A row for each year. Where a sex has several curves, that of its first class of crab stands for it.
.crabjax_curves <- function(table, wanted) {
  table <- table[table$curve %in% wanted, ]
  if (!NROW(table)) return(NULL)
  years <- lapply(unique(table$years), .crabjax_years)[match(table$years, unique(table$years))]
  table <- table[rep(seq_len(nrow(table)), lengths(years)), ]
  table$year <- unlist(years)
  table$sex <- ifelse(endsWith(table$crab, "female"), "female", "male")
  table[!duplicated(table[intersect(c("fleet", "sex", "year", "size"), names(table))]), ]
}

.crabjax_yearly <- function(abundance, series, years) {
  rows <- abundance[match(years, abundance$year), ]
  mmb <- series[series$quantity == "mmb", ]
  yearly <- data.frame(
    year = years, ssb = mmb$estimate, log_ssb = log(mmb$estimate), sd_log_ssb = mmb$se / mmb$estimate,
    ssa = rows$mature_males_at_mating, recruit_male = rows$male_recruits
  )
  yearly$recruit_female <- rows$female_recruits
  data.frame(yearly, retained_mortality = rows$retained_catch, total_mortality = rows$total_catch)
}

# As gmacs_read_std gives it, for the intervals of MMB and recruitment.
.crabjax_std <- function(series, model_name) {
  labels <- c(mmb = "sd_log_ssb", recruitment = "sd_log_recruits")
  rows <- series[series$quantity %in% names(labels), ]
  data.frame(
    est_no = seq_len(nrow(rows)), par = unname(labels[rows$quantity]), est = log(rows$estimate),
    se = rows$se / rows$estimate, model_name = model_name
  )
}

.crabjax_limits <- function(facts, points, fishing, yearly) {
  known <- function(name) if (is.null(facts[[name]])) NA else facts[[name]]
  averaged <- .crabjax_years(facts$averaging_years)
  rows <- yearly[yearly$year %in% averaged, ]
  by_fleet <- function(f) fishing$rate * ifelse(fishing$directed, f, 1)
  killed <- vapply(paste0("ofl/", fishing$fleet, "/"), function(start) sum(points$estimate[startsWith(points$quantity, start)]), 0)
  recruits <- c(mean(rows$recruit_male), sum(rows$recruit_female) / nrow(rows))
  fleets <- seq_len(nrow(fishing))
  table <- data.frame(
    parameter_name = c(
      "Male_spr_rbar", "Female_spr_rbar", "SSSB/R_F=0", "BMSY", "Bcurr/BMSY", "OFL_tot",
      paste0("Fmsy_", fleets), paste0("Fofl_", fleets), paste0("OFL_", fleets)
    ),
    estimate = unname(c(
      recruits, points$estimate[points$quantity == "b100"], known("b_msy"), known("status_ratio"), known("ofl"),
      by_fleet(known("f_msy")), by_fleet(known("f_ofl")), killed
    ))
  )
  table$se <- points$se[match(c(NA, NA, "b100", "b_msy", NA, "ofl", rep(NA, 3 * nrow(fishing))), points$quantity)]
  list(
    reference_points = table, mmb_curr = known("projected_mmb"), ofl_tot = known("ofl"),
    bmsy = known("b_msy"), b_bmsy = known("status_ratio"), rbar_tot = sum(recruits),
    f_msy_tot = sum(by_fleet(known("f_msy"))), f_ofl_tot = sum(by_fleet(known("f_ofl"))),
    spr_syr = min(averaged), spr_nyr = max(averaged), spr_fofl = known("f_ofl") / known("f_msy"),
    spr_cofl_ret = points$estimate[points$quantity == "ofl_retained"]
  )
}

# Each row's series, and that series' number among those of its kind.
.crabjax_settings <- function(rows, series, kind) {
  own <- series[series$kind == kind, ]
  place <- match(rows$series, own$series)
  data.frame(own[place, ], number = place, leader = match(own$joined_to, own$series)[place], row.names = NULL)
}

.crabjax_or <- function(words, otherwise) ifelse(is.na(words), otherwise, as.character(words))

.crabjax_totals <- function(totals, series) {
  found <- list()
  capital <- function(words) paste0(toupper(substr(words, 1, 1)), substring(words, 2))
  if (NROW(rows <- totals[totals$kind == "catch", ])) {
    own <- .crabjax_settings(rows, series, "catch")
    found$catch_fit_summary <- data.frame(
      series = own$number, year = rows$year, fleet = rows$fleet, sex = capital(.crabjax_or(own$sex, "both")),
      obs_catch = rows$observed, cv = rows$cv, type = capital(own$fate),
      units = ifelse(own$measure == "biomass", "Mass", "Numbers"),
      pred_catch = rows$predicted, residual = rows$residual
    )
  }
  if (NROW(rows <- totals[totals$kind == "indices", ])) {
    own <- .crabjax_settings(rows, series, "indices")
    # GMACS prints the two CVs as a plain sum, and spells its unit so.
    found$index_fit_summary <- data.frame(
      series = own$number, year = rows$year, fleet = rows$fleet, sex = .crabjax_or(own$sex, "both"),
      maturity = .crabjax_or(own$maturity, "undetermined"), obs_index = rows$observed, obs_cv = rows$cv,
      tot_cv = rows$cv + rows$extra_cv, units = ifelse(own$measure == "biomass", "biommass", "Numbers"),
      pred_index = rows$predicted
    )
  }
  found
}

.crabjax_sizes <- function(cells, series) {
  if (!NROW(cells)) return(list())
  own <- .crabjax_settings(cells, series, "size_compositions")
  leader <- ifelse(is.na(own$leader), own$number, own$leader)
  table <- data.frame(
    mod_series = match(leader, sort(unique(leader))), org_series = own$number, year = cells$year,
    fleet = cells$fleet, sex = .crabjax_or(cells$sex, "both"), type = own$fate,
    shell = .crabjax_or(cells$shell, "undetermined"), maturity = .crabjax_or(cells$maturity, "undetermined"),
    size = cells$size, nsamp_obs = cells$input_size, obs = cells$observed, pred = cells$predicted,
    residual = cells$observed - cells$predicted, nsamp_est = cells$sample_size, osa_residual = cells$osa
  )
  if (any(!is.na(own$leader))) {
    part <- stats::ave(own$number, leader, FUN = function(n) if (length(unique(n)) > 1) match(n, sort(unique(n))) else NA)
    table$aggregate_series <- part
  }
  list(size_fit_summary = table)
}
