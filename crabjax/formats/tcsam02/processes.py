"""The calendar and the biology of a TCSAM02 model."""

from collections import Counter
from typing import Any

from crabjax.errors import InputError
from crabjax.formats.admb.building import added, exp_of, from_phase, multiplied
from crabjax.formats.admb.tokens import located
from crabjax.formats.tcsam02.configuration import Configuration
from crabjax.formats.tcsam02.curves import CurveBook
from crabjax.formats.tcsam02.options import Options
from crabjax.formats.tcsam02.parameter_info import ParameterInfo, Row
from crabjax.formats.tcsam02.vocabulary import Classes
from crabjax.model import biology
from crabjax.model.curves import Curve
from crabjax.model.ranges import as_ranges
from crabjax.model.settings import Value

FISHERY, LATE_FISHERY = "fishery", "fishery_after_mating"


def seasons(times: dict[int, tuple[float, float]]) -> tuple[biology.Season, ...]:
    """The fishery is a pulse, before or after mating. `times` has both for each year."""

    def share(name: str, of: Any, **events: bool) -> biology.Season:
        by_year = {year: of(*pair) for year, pair in times.items()}
        usual, *others = (value for value, _ in Counter(by_year.values()).most_common())
        unusual = {as_ranges(y for y in by_year if by_year[y] == v): v for v in others}
        value = {"all": usual, **unusual} if unusual else usual
        return biology.Season(name=name, mortality_share=value, **events)

    early, late = any(f < m for f, m in times.values()), any(f > m for f, m in times.values())
    return (
        share("before_fishery", min),
        biology.Season(name=FISHERY),
        *[share("until_mating", lambda fishery, mating: max(mating - fishery, 0.0))] * early,
        biology.Season(name="mating", mating=True, molt=True),
        *[share("until_fishery", lambda fishery, mating: max(fishery - mating, 0.0))] * late,
        *[biology.Season(name=LATE_FISHERY)] * late,
        share("rest_of_year", lambda *pair: 1 - max(pair), recruit=True),
    )


def by_years(rows: list[Row], values: list[Any]) -> Value:
    """A table by years in which later rows win."""
    table: dict[str, Any] = {}
    for row, value in zip(rows, values, strict=True):
        table.pop(as_ranges(row.years), None)
        table[as_ranges(row.years)] = value
    return table


def log_variance(row: Row) -> str:
    return f"log(1 + {row.needs('pRCV')}^2)"


def recruitment(info: ParameterInfo, configuration: Configuration) -> biology.Recruitment:
    rows = info.rows["recruitment"]
    numbers = [
        f"exp({row.needs('pLnR')} + {row.names.get('pDevsLnR') or log_variance(row) + ' / 2'})"
        for row in rows
    ]
    sizes = [
        biology.RecruitSizes(
            years=as_ranges(row.years),
            form="gamma_density",
            shape=f"{row.needs('pRa')} / {row.needs('pRb')}",
            scale=row.needs("pRb"),
            last_bin=configuration.last_bins[2],
        )
        for row in rows
    ]
    shares = by_years(rows, [row.needs("pRX") for row in rows])
    return biology.Recruitment(
        numbers=by_years(rows, numbers), male_share=shares, sizes=tuple(sizes)
    )


def natural_mortality(
    info: ParameterInfo, options: Options
) -> tuple[biology.NaturalMortality, ...]:
    rules = []
    for row in info.rows["natural_mortality"]:
        offsets, phase = row.numbered("pDM"), row.extras[0]
        factors = [row.names.get("pM"), *(offsets if options.mortality else [exp_of(offsets)])]
        factors.append(exp_of([row.names.get("pDevsM")]))
        if phase > 0:
            by_size = f"({info.reference_size!r} / size)"
            factors.append(
                by_size if phase == 1 else f"(1 + ({by_size} - 1) * {from_phase(phase)})"
            )
        rules.append(biology.NaturalMortality(**row.rule, rate=multiplied(factors)))
    return tuple(rules)


def growth(info: ParameterInfo, options: Options) -> tuple[biology.Growth, ...]:
    rules = []
    *sizes, weight, threshold = options.small_increments
    for number, row in enumerate(info.rows["growth"], 1):
        a, b, scale = (row.needs(group) for group in ("pGrA", "pGrB", "pGrBeta"))
        if options.growth_likelihood == 1 and info.parameters[scale].phase > 0:  # type: ignore[operator]
            raise InputError(f"{row.where}: growth-likelihood option 1 needs a fixed pGrBeta.")
        means: list[dict[str, Any]] = [
            {"form": "power", "coefficient": f"exp({a})", "exponent": b},
            {"form": "two_sizes", "pre_molt": tuple(row.extras), "post_molt": (a, b)},
            {"form": "power", "coefficient": a, "exponent": b, "reference_size": row.extras[0]},
        ]
        penalty = biology.SmallIncrementPenalty(
            name=f"penalty/negative_growth/{number}",
            weight=weight,
            threshold=threshold,
            sizes=tuple(size for size in sizes if size > 0),
        )
        with located(row.where):
            rule = biology.Growth(
                **row.rule,
                **means[options.mean_growth],
                distribution="gamma_increment" if options.growth_distribution else "gamma_density",
                scale=scale,
                reach=options.reach,
                small_increment_penalty=penalty,
            )
        rules.append(rule)
    return tuple(rules)


def molting(info: ParameterInfo, book: CurveBook) -> tuple[biology.Molting, dict[str, str]]:
    """The terminal molt, and the curve that each vector of logits defines."""
    curves = {
        vector: book.add(
            vector.removeprefix("logit_"),
            Curve(values=f"logistic({vector})", bins=info.parameters[vector].bins, above=1.0),
        )
        for vector in info.groups["pvLgtPrM2M"]
    }
    rules = tuple(
        biology.Probability(**row.rule, probability=curves[row.needs("pvLgtPrM2M")])
        for row in info.rows["molt_to_maturity"]
    )
    return biology.Molting(maturing=rules, terminal=True), curves


def initial_shares_total(info: ParameterInfo) -> str:
    vectors = (row.needs("pvLnInitNatZ") for row in info.rows["initialNatZ"])
    return f"sum({', '.join(f'logistic({vector})' for vector in vectors)})"


def first_year(
    info: ParameterInfo, options: Options, configuration: Configuration
) -> biology.FirstYear:
    if options.initial == 0:
        return biology.FirstYear()
    if options.initial == 1:
        for row in reversed(info.rows["recruitment"]):
            if configuration.first_year in row.years:
                mean = f"exp({row.needs('pLnR')} + {log_variance(row)} / 2)"
                return biology.FirstYear(form="equilibrium", recruitment=mean)
    rows = info.rows["initialNatZ"]
    if options.initial == 1 or not rows:
        raise InputError(
            f"{configuration.parameters_file}: initial-numbers option {options.initial} needs a "
            f"row of {'initialNatZ' if options.initial > 1 else 'recruitment for the first year'}."
        )
    rescaled = options.initial == 3 and options.initial_scaling == 1
    divisor = f" / {initial_shares_total(info)}" if rescaled else ""
    numbers: dict[Classes, list[Any]] = {}
    for row in rows:
        base, vector = row.names.get("pLnBaseInitN"), row.needs("pvLnInitNatZ")
        by_size = numbers.setdefault(row.classes, [0.0] * configuration.n_bins)
        for label in info.labels[vector]:
            element = f"{vector}[{label}]"
            logistic = f"exp({added([base])}) * logistic({element}){divisor}"
            by_size[label - 1] = exp_of([base, element]) if options.initial == 2 else logistic
    below = info.labels[rows[0].needs("pvLnInitNatZ")][0] - 1
    if options.initial == 2 and below >= 1:
        smallest = Classes("male", "immature", "new")
        by_size = numbers.setdefault(smallest, [0.0] * configuration.n_bins)
        by_size[below - 1] = exp_of([rows[0].names.get("pLnBaseInitN")]) or 1.0
    rules = (biology.InitialNumbers(**k._asdict(), numbers=tuple(v)) for k, v in numbers.items())
    return biology.FirstYear(form="given", numbers=tuple(rules))
