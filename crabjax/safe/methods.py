"""The model and its overfishing level in words, from nothing but its settings and estimates."""

from collections.abc import Iterable, Iterator
from typing import Any

from crabjax.model.curves import Curve
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.settings import formulas_in
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.report.items import amount
from crabjax.report.words import words
from crabjax.safe.assessed import Assessed
from crabjax.safe.document import Blocks, Cell, Paragraph, Table, cite

_FORMS = {
    "by_size": "given by size bin",
    "python": "the author's own function",
    "two_sizes": "a power curve through two sizes",
    "power": "a power curve",
    "linear": "linear in size",
    "von_bertalanffy": "a von Bertalanffy curve",
    "matrix": "a given matrix",
}
_FIRST_YEAR = {
    "empty": "The stock starts empty, and is built up from its recruits.",
    "equilibrium": "The stock starts at an equilibrium.",
    "given": "Numbers at size in the first year are",
}


def listing(items: Iterable[str]) -> str:
    *first, last = list(dict.fromkeys(items)) or ["none"]
    return f"{', '.join(first)} and {last}" if first else last


def description(one: Assessed) -> Blocks:
    model = one.model
    if isinstance(model, Model):
        yield from _size_structured(one, model)
    elif isinstance(model, Tier4Model):
        errors = one.summary["process_error"]
        errors = listing(amount(sd, 3) for sd in (errors if isinstance(errors, list) else [errors]))
        yield Paragraph(
            "The logarithm of the survey's mature male biomass follows a random walk, which is "
            "observed with the survey's own CVs and fitted by marginal likelihood. The standard "
            f"deviation of a year's change is {errors}. Natural mortality is fixed at "
            f"{model.settings.natural_mortality:g} per year."
        )
    else:
        yield Paragraph("No model of the stock is fitted. The advice rests on past catch alone.")


def _size_structured(one: Assessed, model: Model) -> Blocks:
    kinds = ["sex"] * (len(model.sexes) > 1) + ["maturity"] * model.tracks_maturity
    kinds += ["shell condition"] * model.tracks_shell
    low, *_, high = model.size_edges
    yield Paragraph(
        f"The model follows {listing(f'{sex}s' for sex in model.sexes)} from "
        f"{listing(one.years([model.first_year]))} to {one.year(-1)}, in {model.n_bins} size bins "
        f"from {low:g} to {high:g} {model.units.size}"
        f"{f', and keeps them apart by {listing(kinds)}' if kinds else ''}. It estimates "
        f"{one.summary['n_parameters']:,} parameters by penalised maximum likelihood. The year has "
        f"{len(model.seasons)} seasons, in this order."
    )
    for season in model.seasons:
        fleets = [f.name for f in model.fleets if season.name in {r.season for r in f.fishing}]
        events = ["mature biomass is taken"] * season.mating
        events += ["natural mortality acts"] * (season.mortality_share != 0)
        events += [f"there is fishing by {listing(map(words, fleets))}"] * bool(fleets)
        events += ["crab molt"] * season.molt + ["recruits enter"] * season.recruit
        steps = "; then ".join(events).replace("acts; then there", "acts, and there")
        name = words(season.name)
        yield Paragraph(f"{name[:1].upper()}{name[1:]}: {steps or 'no time passes'}.", "bullet")

    rows = one.tables["natural_mortality"]
    rates = rows.groupby(rows["crab"].str.partition(",")[0], sort=False)["rate"]  # all sizes
    spans = (f"{_span(own)} for {crab} crab" for crab, own in rates)
    mortality = _how(model, [rule.rate for rule in model.natural_mortality])
    curve = model.recruitment.stock_recruit
    about = f"about a {curve.form.title()} curve" if curve else "with no stock-recruit curve"
    start = _FIRST_YEAR[model.initial.form]
    start += (
        f" {_how(model, [r.numbers for r in model.initial.numbers])}."
        if model.initial.numbers
        else ""
    )
    yield Paragraph(
        f"Natural mortality is {mortality}. Per year, it is {listing(spans)}. "
        f"Recruitment is {_how(model, [model.recruitment.numbers])}, {about}. {start}"
    )
    growth = [tuple(v for k, v in dict(rule).items() if _is_value(k)) for rule in model.growth]
    spread = {
        rule.distribution.partition("_")[0] for rule in model.growth if rule.scale is not None
    }
    molting = listing(_curve(model, rule.probability) for rule in model.molting.probability)
    told = [
        f"Growth at a molt is {listing(_FORMS[rule.form] for rule in model.growth)}"
        f"{f', with a {listing(sorted(spread))} distribution about it' if spread else ''}, and is "
        f"{_how(model, growth)}.",
        f"The chance of molting is {molting}." if model.molting.probability else "",
        "Mature crab never molt again." if model.molting.terminal else "",
        f"These processes are random effects: {listing(map(words, model.random))}."
        * bool(model.random),
    ]
    fleets_ = _fleets(one, model)
    yield Paragraph(" ".join(filter(None, told)))
    priors = sum(p.prior is not None for p in model.parameters.values())
    yield Paragraph(
        f"{cite(fleets_.label)} describes the fleets, and {cite('tbl-data')} gives the likelihood "
        f"of each series. The objective also holds priors on {priors} of the parameters or their "
        f"vectors, and {len(model.penalties)} penalties."
    )
    yield fleets_


def _fleets(one: Assessed, model: Model) -> Table:
    def row(fleet: Any) -> tuple[Cell, ...]:
        role = "directed fishery" if fleet.directed else "bycatch" if fleet.fishing else "survey"
        selectivity = listing(_curve(model, gear.selectivity) for gear in fleet.gear)
        kept = [_curve(model, g.retention) for g in fleet.gear if g.retention != 0 and g.lands]
        handling = _values(one, [gear.handling_mortality for gear in fleet.gear])
        return (
            words(fleet.name),
            role,
            selectivity,
            *((listing(kept), handling) if fleet.fishing else ("", "")),
        )

    headings = ("Fleet", "Role", "Selectivity", "Retention", "Handling mortality")
    columns = dict(zip(headings, zip(*map(row, model.fleets), strict=True), strict=True))
    return Table("fleets", f"The fleets of {one.name}, and the forms of their curves.", columns)


def overfishing_level(one: Assessed) -> Blocks:
    summary, model = one.summary, one.model
    if summary["tier"] == 5:
        yield Paragraph(f"In Tier 5 the OFL is the average catch of {summary['averaging_years']}.")
        return
    settings, years = model.reference_points, summary["averaging_years"]
    if summary["tier"] == 3:
        yield Paragraph(
            f"In Tier 3, B_MSY is {100 * settings.target:g}% of unfished mature biomass at the "
            f"mean recruitment of {years}. F_MSY is the directed fishing rate that holds the stock "
            "there, while the other fleets fish at their averages."
        )
    else:
        share = getattr(settings, "b_msy_share", 1.0)
        yield Paragraph(
            f"In Tier 4, B_MSY is {f'{100 * share:g}% of ' * (share != 1)}the mean MMB at mating "
            f"of {years}. F_MSY is {settings.gamma:g} times natural mortality."
        )
    yield Paragraph(
        "The control rule sets F_OFL from B, the MMB that is projected at mating, with "
        f"\N{GREEK SMALL LETTER ALPHA} = {summary['alpha']:g} and β = {summary['beta']:g}."
    )
    for line in (
        "(a) If B / B_MSY > 1, F_OFL = F_MSY.",
        "(b) If β < B / B_MSY ≤ 1, F_OFL = F_MSY (B / B_MSY - alpha) / (1 - alpha).",
        "(c) If B / B_MSY ≤ β, the directed fishery is closed.",
    ):
        line = line.replace("alpha", "\N{GREEK SMALL LETTER ALPHA}").replace("-", "\N{MINUS SIGN}")
        yield Paragraph(line, "equation")
    if isinstance(model, Model):
        steps = (
            f"The numbers at size at the start of {one.year()} pass through the model's seasons to "
            "mating, with the directed fishery at F_OFL and the other fleets at their averages."
        )
    else:
        steps = (
            "The smoothed survey MMB declines by natural mortality for "
            f"{settings.survey_to_fishery:g} years. The fishery then takes its retained catch and "
            "its dead discards of mature males. Mating is "
            f"{settings.fishery_to_mating:g} years later."
            + " Mean recruitment is added before mating."
            * settings.recruits_before_mating
        )
    yield Paragraph(
        f"{steps} Since B depends on F_OFL, the two are solved for together. The OFL is the "
        "retained catch and the dead discards of that year."
    )


def _is_value(field: str) -> bool:
    return field not in ("years", "sex", "form", "distribution", "beyond_reach")


def _how(model: Model, values: list[Any]) -> str:
    used = {n.name for text in formulas_in(tuple(values)) for n in names_in(parse_formula(text))}
    free = model.elements().query("phase > 0")
    free = free[free["parameter"].isin(used)]
    if free["year"].notna().any():
        return "estimated year by year"
    if free.empty:
        return "fixed"
    return (
        "estimated"
        if set(free["parameter"]) >= used & set(model.parameters)
        else "partly estimated"
    )


def _curve(model: Model, choice: Any) -> str:
    curve = model.curves.get(choice) if isinstance(choice, str) else choice
    return (
        _FORMS.get(curve.form, words(curve.form))
        if isinstance(curve, Curve)
        else "the same at all sizes"
    )


def _values(one: Assessed, values: list[Any]) -> str:
    """Numbers, where the settings are numbers or single parameters."""
    known = one.tables["estimates"].set_index("name")["estimate"]

    def each(value: Any) -> Iterator[str]:
        if isinstance(value, dict | tuple):
            for part in value.values() if isinstance(value, dict) else value:
                yield from each(part)
        else:
            number = known.get(value) if isinstance(value, str) else value
            yield "a formula" if number is None else amount(number, 3)

    return listing(each(tuple(values)))


def _span(rates: Any) -> str:
    return " to ".join(dict.fromkeys(amount(rate, 3) for rate in (rates.min(), rates.max())))
