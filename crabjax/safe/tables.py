"""The chapter's other tables: the data, the estimates and the diagnostics."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from crabjax.comparing.comparison import Comparison
from crabjax.report.sections.fits import DATA_KINDS
from crabjax.report.words import path_words, unit_words, words
from crabjax.safe.assessed import Assessed
from crabjax.safe.document import Cell, Number, Table
from crabjax.safe.rounding import amounts, counted_in, fixed, single, texts, yes_or_no

_MOST_COLUMNS = 6  # beside the first
_MOST_DIFFERENCES = 60  # that are printed
_QUANTITIES = {
    "ofl": "OFL",
    "max_abc": "Maximum ABC",
    "abc": "ABC",
    "b_msy": "B_MSY",
    "msst": "MSST",
    "current_mmb": "MMB in the completed year",
    "projected_mmb": "Projected MMB",
}
_RATES = {"status_ratio": "Projected MMB / B_MSY", "f_msy": "F_MSY", "f_ofl": "F_OFL"}
Columns = dict[str, Sequence[Cell]]


def of_the_data(one: Assessed) -> Iterator[Table]:
    rows = one.tables["series"].query("fitted")
    names = rows["series"].where(rows["kind"] != "effort", rows["fleet"])
    columns: Columns = {"Data": [DATA_KINDS[k] for k in rows["kind"]], "Series": texts(names)}
    columns["Years"] = [years.replace(":", "-") for years in rows["years"]]
    if rows["likelihood"].notna().any():
        columns |= {
            "Likelihood": texts(rows["likelihood"]),
            "Weight": amounts(rows["weight"], 1, 2),
        }
    yield Table("data", f"The data that {one.name} uses.", columns)
    if "fit_totals" in one.tables:
        yield from _observed(one)
    if "smoother_biomass_by_strata" in one.tables:
        yield _survey(one)
    if "averaged_catch" in one.tables:
        wide = one.tables["averaged_catch"].pivot(
            index="year", columns="source", values="mortality"
        )
        for unit in one.units:
            own = {words(name).capitalize(): amounts(wide[name], one.factor(unit)) for name in wide}
            caption = f"The catch mortality that {one.name} averages ({unit.name})."
            yield from _split(
                f"averaged_catch{unit.suffix}", caption, _by_year(one, wide.index), own
            )


def of_the_results(one: Assessed) -> Iterator[Table]:
    if "timeseries" in one.tables:
        yield _series(one)
    if "survey_to_mating" in one.tables:
        yield from _to_mating(one)
    if "abundance" in one.tables:
        yield from _accounts(one)
    if "catch_mortality" in one.tables:
        yield from _mortality(one)
    if "estimates" in one.tables:
        yield from _parameters(one)


def of_the_fit(one: Assessed) -> Iterator[Table]:
    if len(rows := one.tables.get("fit_sample_sizes", pd.DataFrame())):
        columns: Columns = {"Series": texts(rows["series"]), "Years": fixed(rows["samples"], 0)}
        columns |= {"Mean input size": fixed(rows["input_n"], 1)}
        columns |= {"Effective size": fixed(rows["effective_n"], 1)}
        columns |= {"Francis multiplier": fixed(rows["francis"], 2)}
        caption = (
            f"Sample sizes of the compositions in {one.name}. Effective sizes are harmonic means."
        )
        yield Table("sample_sizes", caption, columns)
    if len(rows := one.tables.get("fit_statistics", pd.DataFrame())):
        kinds = [DATA_KINDS.get(kind, "Mean size") for kind in rows["kind"]]
        columns = {"Data": kinds, "Series": texts(rows["series"]), "Count": fixed(rows["n"], 0)}
        names = {"sdnr": "SDNR", "sdnr_limit": "Its limit", "runs_p": "Runs test p"}
        columns |= {heading: fixed(rows[name], 2) for name, heading in names.items()}
        caption = f"Residuals of {one.name}. SDNR is the SD of the standardised residuals."
        yield Table("residuals", caption, columns)
    if len(rows := one.tables.get("retro_peels", pd.DataFrame())):
        columns = {"Last year": one.years(rows["last_year"])}
        columns |= {
            "Converged": yes_or_no(rows["converged"]),
            **_amounts(one, rows, "ofl", "b_msy"),
        }
        columns["Difference in MMB (%)"] = fixed(rows["mmb_difference"], 1, 100)
        caption = f"Retrospective peels of {one.name}. Biomass and catch are in {one.unit.name}."
        yield Table("peels", caption, columns)
    if len(rows := one.tables.get("jitter_optima", pd.DataFrame()).head(20)) > 1:
        columns = {"Optimum": fixed(rows["optimum"], 0), "Objective": fixed(rows["objective"], 3)}
        caption = f"The best optima of {one.name}, with their OFLs ({one.unit.name})."
        yield Table("optima", caption, columns | _amounts(one, rows, "ofl"))


def of_the_catch_limit(one: Assessed) -> Iterator[Table]:
    rows = one.tables.get("reference_points", pd.DataFrame(columns=["quantity", "estimate"]))
    rows = rows[rows["quantity"].str.match("ofl(/|$)") & (rows["estimate"] > 0)]
    if len(rows := rows.sort_values("quantity", ascending=False)) > 1:
        names = [path_words(name).removeprefix("OFL: ") for name in rows["quantity"]]
        parts = {f"Catch ({u.name})": amounts(rows["estimate"], one.factor(u)) for u in one.units}
        caption = f"The parts of the OFL for {one.year()}, from {one.name}."
        yield Table("ofl_parts", caption, {"Part": names, **parts})
    for unit in one.units if "catch_options" in one.tables else ():
        rows, factor = one.tables["catch_options"], one.factor(unit)
        columns: Columns = {"Basis": texts(rows["basis"]), "Directed F": fixed(rows["f"], 3)}
        names_ = {
            "retained": "Retained catch",
            "total_catch": "Total catch",
            "mmb": "Projected MMB",
        }
        columns |= {heading: amounts(rows[name], factor) for name, heading in names_.items()}
        columns["MMB / B_MSY"] = fixed(rows["mmb_over_b_msy"], 2)
        caption = f"Catch and MMB in {one.year()} ({unit.name}) over a range of F, from {one.name}."
        yield Table(f"catch_options{unit.suffix}", caption, columns)


def by_model(every: Sequence[Assessed], comparison: Comparison | None) -> Iterator[Table]:
    unit, columns = every[0].unit, {}
    for one in every:
        summary, rounded = one.summary, one.rounded()
        columns[one.label] = [
            *(single(rounded[name]) for name in _QUANTITIES),
            *fixed([summary[name] for name in _RATES], 3),
            *fixed([summary.get("objective")], 2),
            *fixed([summary.get("n_parameters")], 0),
            single(summary.get("max_gradient"), 2),
            *yes_or_no([summary["trusted"]]),
        ]
    names = [f"{name} ({unit.name})" for name in _QUANTITIES.values()] + list(_RATES.values())
    names += ["Objective", "Estimated parameters", "Largest gradient", "Passed its checks"]
    known = [i for i in range(len(names)) if any(cells[i] for cells in columns.values())]
    kept = {label: [cells[i] for i in known] for label, cells in columns.items()}
    caption = "Management quantities, by model. Rates are per year."
    yield from _split("quantities", caption, {"Quantity": [names[i] for i in known]}, kept)

    parts = pd.DataFrame({one.label: one.summary.get("components", {}) for one in every})
    if len(parts := parts.astype(float)):
        caption = "Components of the objective (negative log-likelihood), by model."
        if comparison is not None and not all(comparison.comparable.values()):
            caption += " The models differ in data, weights or priors, so totals do not compare."
        priors = parts.index.str.startswith("prior/")
        parts = pd.concat([parts[~priors], parts[priors].sum().to_frame("all priors").T])
        parts = parts[parts.abs().max(axis=1) >= 0.005]
        first = {"Component": [path_words(name) for name in parts.index]}
        yield from _split("components", caption, first, {str(k): fixed(parts[k], 2) for k in parts})
    if comparison is not None and len(rows := comparison.differences):
        rows = rows.assign(what=rows["what"].str.replace(".", "/").map(path_words))
        short = rows.astype(str).map(lambda text: text if len(text) < 60 else f"{text[:57]}...")
        headings = ("Model", "Group", "Setting", f"In {every[0].label}", "In this model")
        own: Columns = {h: short[c].tolist() for h, c in zip(headings, rows.columns, strict=True)}
        caption = f"How each model's settings and data differ from those of {every[0].name}."
        yield Table("differences", caption, own, printed=len(rows) <= _MOST_DIFFERENCES)


def _observed(one: Assessed) -> Iterator[Table]:
    """Each series stays in its own unit. Catch in several seasons of a year is summed."""
    totals = one.tables["fit_totals"].query("fitted")
    for kind, rows in totals.groupby("kind", sort=False):
        rows = rows.assign(turn=rows.groupby(["series", "year"]).cumcount() * (kind != "catch"))
        cells = rows.groupby(["year", "turn", "series"]).agg({"observed": "sum", "cv": "first"})
        wide, columns = pd.DataFrame(cells.unstack()), {}
        for name, unit in rows.groupby("series", sort=False)["unit"].first().items():
            columns[f"{words(name)} ({unit_words(unit)})"] = amounts(wide["observed", name])
            if kind == "indices":
                columns[f"CV of {words(name)}"] = fixed(wide["cv", name], 2)
        subject = "Observed catch and bycatch, before handling mortality,"
        subject = subject if kind == "catch" else "Indices of abundance and their CVs,"
        years = wide.index.get_level_values("year")
        first = _by_year(one, years) if kind == "catch" else _by_survey(years)
        yield from _split(f"observed_{kind}", f"{subject} as {one.name} fits them.", first, columns)


def _survey(one: Assessed) -> Table:
    rows, level = one.tables["smoother_biomass_by_strata"], 100 * one.summary["ci_level"]
    columns = _by_survey(rows["year"])
    columns |= {"Stratum": texts(rows["strata"])} if rows["strata"].nunique() > 1 else {}
    columns |= {"Observed": amounts(rows["obs"], one.factor()), "CV": fixed(rows["obs_cv"], 2)}
    names = {"pred": "Smoothed", "pred_lci": "Lower limit", "pred_uci": "Upper limit"}
    columns |= {heading: amounts(rows[name], one.factor()) for name, heading in names.items()}
    caption = f"Survey MMB ({one.unit.name}), as smoothed by {one.name}, with {level:g}% limits."
    return Table("survey", caption, columns)


def _series(one: Assessed) -> Table:
    wide = one.tables["timeseries"].pivot(
        index="year", columns="quantity", values=["estimate", "se"]
    )
    columns, recruits = _by_year(one, wide.index), wide["estimate"]["recruitment"]
    counted = counted_in(one.summary["units"]["numbers"], recruits.max())
    if "survey_to_mating" in one.tables:  # whose recruitment is a biomass
        counted = one.unit.name, one.factor()
    shown = [("mmb", "MMB", unit.name, one.factor(unit)) for unit in one.units]
    for name, heading, unit, factor in [*shown, ("recruitment", "Recruitment", *counted)]:
        columns[f"{heading} ({unit})"] = cells = amounts(wide["estimate"][name], factor)
        decimals = max((cell.decimals for cell in cells if isinstance(cell, Number)), default=0)
        if wide["se"][name].notna().any():
            columns[f"SE of {heading} ({unit})"] = fixed(wide["se"][name], decimals, factor)
    caption = f"MMB at mating and recruitment, with their standard errors, from {one.name}."
    return Table("mmb_and_recruitment", caption, columns)


def _to_mating(one: Assessed) -> Iterator[Table]:
    rows = one.tables["survey_to_mating"]
    names = {"survey_mmb": "Survey MMB", "retained": "Retained catch"}
    names |= {"discard_total": "Dead discards", "discard_mature_male": "Of mature males"}
    names |= {"mmb_before_fishery": "MMB before fishery", "mmb_after_fishery": "MMB after fishery"}
    names |= {"mmb": "MMB at mating", "recruitment": "Recruitment"}
    columns = {
        heading: fixed(rows[name], 0 if one.unit.tonnes == 1000 else 1)
        for name, heading in names.items()
    }
    caption = f"From the survey to mating (t), in {one.name}."
    yield Table("survey_to_mating", caption, _by_year(one, rows["year"]) | columns)


def _accounts(one: Assessed) -> Iterator[Table]:
    rows = one.tables["abundance"]
    for unit in one.units:
        columns, counts = _by_year(one, rows["year"]), ""
        if "males" in rows:
            name, factor = counted_in(one.summary["units"]["numbers"], rows["males"].max())
            columns |= {"All males": amounts(rows["males"], factor)}
            columns |= {"Legal males": amounts(rows["legal_males"], factor)}
            size = one.model.reference_points.legal_size
            legal = (
                "those that the directed fishery last retained"
                if size is None
                else f"from {size:g} {one.summary['units']['size']}"
            )
            counts = f" Males are in {name}, at survey time. Legal males are {legal}."
        names = {"legal_biomass": "Legal biomass", "survey_mmb": "MMB at survey time"}
        names |= {"retained_catch": "Retained catch", "total_catch": "Total catch"}
        columns |= {h: amounts(rows[k], one.factor(unit)) for k, h in names.items() if k in rows}
        columns["Exploitation rate"] = fixed(rows["exploitation_rate"], 3)
        caption = (
            f"Biomass and catch ({unit.name}), as {one.name} estimates them.{counts} The "
            "exploitation rate is the catch mortality of males over MMB at survey time."
        )
        yield Table(f"abundance{unit.suffix}", caption, columns)


def _mortality(one: Assessed) -> Iterator[Table]:
    rows = one.tables["catch_mortality"]
    wide = rows.pivot_table(["retained", "discard_mortality"], "year", "fleet", "sum", sort=False)
    wide = wide.loc[wide.sum(axis=1) > 0, wide.sum() > 0].sort_index()
    for unit in one.units if len(wide) else ():
        fates = {"retained": "retained", "discard_mortality": "dead discards"}
        columns = {
            f"{words(fleet)}, {fates[fate]}": amounts(wide[fate, fleet], one.factor(unit))
            for fate, fleet in map(tuple, wide.columns)
        }
        caption = f"Catch mortality by fleet ({unit.name}), as {one.name} estimates it."
        yield from _split(
            f"catch_mortality{unit.suffix}", caption, _by_year(one, wide.index), columns
        )


def _parameters(one: Assessed) -> Iterator[Table]:
    every = one.tables["estimates"].query("estimated")
    at_bound = set(one.tables.get("bounds", {"name": ()})["name"])
    yearly = every["year"].notna()
    for name, rows in (("parameters", every[~yearly]), ("yearly_parameters", every[yearly])):
        columns: Columns = {"Parameter": texts(rows["name"])}
        names = {"estimate": "Estimate", "se": "SE", "lower": "Lower bound", "upper": "Upper bound"}
        columns |= {
            h: [single(v, 4 if k == "estimate" else 3) for v in rows[k]] for k, h in names.items()
        }
        columns["At a bound"] = ["yes" if own in at_bound else "" for own in rows["name"]]
        caption = f"Estimates of {one.name}, in natural values. Yearly ones are in the workbook."
        if name != "parameters":
            caption = f"Yearly estimates of {one.name}, in natural values."
        if len(rows):
            yield Table(
                name, caption, {k: v for k, v in columns.items() if any(v)}, name == "parameters"
            )


def _amounts(one: Assessed, rows: pd.DataFrame, *names: str) -> Columns:
    return {words(name): amounts(rows[name], one.factor()) for name in names}


def _by_year(one: Assessed, years: Sequence[int] | pd.Index | pd.Series) -> Columns:
    return {"Year": one.years(years)}


def _by_survey(years: pd.Index | pd.Series) -> Columns:
    return {"Year": [Number(year, 0, grouped=False) for year in years]}


def _split(
    name: str,
    caption: str,
    first: Mapping[str, Sequence[Cell]],
    others: Mapping[str, Sequence[Cell]],
) -> Iterator[Table]:
    """As several tables, if a page is too narrow. Rows that are empty in one are left out."""
    headings = list(others)
    for part, start in enumerate(range(0, len(headings), _MOST_COLUMNS), 1):
        own = {heading: others[heading] for heading in headings[start : start + _MOST_COLUMNS]}
        filled = [any(row) for row in zip(*own.values(), strict=True)]
        columns = {
            heading: [cell for cell, keep in zip(cells, filled, strict=True) if keep]
            for heading, cells in {**first, **own}.items()
        }
        more = f" Part {part}." * (len(headings) > _MOST_COLUMNS)
        yield Table(name + f"_{part}" * (part > 1), caption + more, columns)
