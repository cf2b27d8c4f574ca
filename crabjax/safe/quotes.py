"""The numbers that the author's prose can quote by name."""

from collections.abc import Sequence

from crabjax.report.items import amount
from crabjax.safe.assessed import AMOUNTS, Assessed
from crabjax.safe.document import Gap
from crabjax.safe.rounding import Unit, counted_in, single

_RATES = ("f_ofl", "f_msy", "natural_mortality", "status_ratio", "p_star")


def quotes(every: Sequence[Assessed], fallback: Assessed | None) -> dict[str, str]:
    """The preferred model's have plain names. The second's start with `2.`, and so on."""
    prefixes = {"": every[0]} | {f"{n}.": one for n, one in enumerate(every, 1) if len(every) > 1}
    prefixes |= {"fallback.": fallback} if fallback else {}
    return {
        prefix + name: text or str(Gap(f"{prefix}{name} is not known"))
        for prefix, one in prefixes.items()
        for name, text in quotes_of(one).items()
    }


def quotes_of(one: Assessed) -> dict[str, str]:
    summary = one.summary
    found = {"model": one.label, "year": one.year(), "completed_year": one.year(-1)}
    found["tier"] = f"{summary['tier']}{summary['level'] or ''}"
    found["buffer"] = "" if summary["buffer"] is None else f"{100 * summary['buffer']:g}%"
    found |= {name: amount(summary[name], 3) for name in _RATES}
    for unit, suffix in zip(one.units, ("", "_lb"), strict=False):
        found |= {name + suffix: biomass(one, summary.get(name), unit) for name in AMOUNTS}
    if summary.get("is_fallback") or "years" not in summary:
        return found
    rho = summary.get("mohns_rho", {}).get("mmb")
    found |= {"mohns_rho": amount(rho, 3), "n_parameters": str(summary["n_parameters"])}
    found["objective"] = "" if summary["objective"] is None else f"{summary['objective']:,.2f}"
    found["mean_recruitment"] = recruits(one, summary["mean_recruitment"])
    for year, mmb, new in zip(*(summary[k] for k in ("years", "mmb", "recruitment")), strict=True):
        found |= {f"mmb[{year}]": biomass(one, mmb), f"recruitment[{year}]": recruits(one, new)}
    return found


def biomass(one: Assessed, value: float | None, unit: Unit | None = None) -> str:
    number = single(None if value is None else value * one.factor(unit))
    return f"{number} {(unit or one.unit).name}" if number else ""


def both(one: Assessed, value: float | None) -> str:
    """In tonnes, and then in pounds."""
    metric, *pounds = (biomass(one, value, unit) for unit in one.units)
    return f"{metric} ({pounds[0]})" if metric and pounds else metric or "unknown"


def recruits(one: Assessed, value: float | None) -> str:
    if "survey_to_mating" in one.tables or value is None:  # Tier 4 recruitment is a biomass
        return biomass(one, value)
    name, factor = counted_in(one.summary["units"]["numbers"], value)
    name = f"{name[:-1]} crab" if name in ("millions", "thousands") else name
    return f"{single(value * factor)} {name}"
