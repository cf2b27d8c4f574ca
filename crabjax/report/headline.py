"""The advice in words, for the report's first screen and for the command's summary."""

from collections.abc import Iterator
from typing import Any

from crabjax.report.items import Summary, amount, in_unit
from crabjax.report.standard_tables import year_label

# The cautions that bear on the advice itself, in the order in which they are shown.
_OBJECTIONS = (
    *("input", "units", "misfit", "better_optimum", "rival_optimum", "influential_data"),
    *("mohns_rho", "large_f_msy", "large_residual", "mase"),
)
_OF_THE_DRAWS = ("ess", "r_hat", "parameters", "divergences", "finite_draws")


def verdict(summary: Summary) -> str:
    if not summary["trusted"]:
        draws = all(
            check["passed"] or check["name"] in _OF_THE_DRAWS for check in summary["checks"]
        )
        cause = "the fit converged, but the draws behind the ABC" if draws else "it"
        return f"Do not use this result: {cause} failed the checks below."
    if objections(summary):
        return "The calculation passed its checks, but a reviewer would question this result."
    if count := len(cautions(summary)):
        return f"This result passed its checks, with {count} caution{'s' * (count > 1)} to read."
    return "This result passed its checks."


def failures(summary: Summary) -> list[str]:
    return [_sentence(check) for check in summary["checks"] if not check["passed"]]


def is_objection(check: dict[str, Any]) -> bool:
    return check["passed"] and check["warning"] and check["name"] in _OBJECTIONS


def objections(summary: Summary) -> list[str]:
    found = filter(is_objection, summary["checks"])
    return [_sentence(c) for c in sorted(found, key=lambda c: _OBJECTIONS.index(c["name"]))]


def cautions(summary: Summary) -> list[str]:
    """Those that are not among the objections."""
    warned = (check for check in summary["checks"] if check["passed"] and check["warning"])
    return [_sentence(check) for check in warned if not is_objection(check)]


def key_figures(summary: Summary) -> dict[str, str]:
    unit = summary["units"]["biomass"]
    labels = {
        "ofl": f"OFL ({unit})",
        "max_abc": f"Maximum ABC ({unit})",
        "abc": f"ABC ({unit})",
        "projected_mmb": f"Projected MMB ({unit})",
        "b_msy": f"B_MSY ({unit})",
        "f_ofl": "F_OFL (per year)",
    }
    shown = list(labels)[: 3 if summary["tier"] == 5 else None]
    figures = {labels[name]: amount(summary[name]) or "unknown" for name in shown}
    return {"Tier": f"{summary['tier']}{summary['level'] or ''}", **figures}


def sentences(summary: Summary) -> list[str]:
    found = [*determinations(summary), abc(summary), *other_limits(summary)]
    return [*found, *corrected(summary), *provenance(summary)]


def other_limits(summary: Summary) -> Iterator[str]:
    if summary.get("winter_and_summer"):
        yield _winter_and_summer(summary)
    if summary.get("tac") is not None:
        yield _tac(summary)
    if fallback := summary.get("fallback"):
        unit = summary["units"]["biomass"]
        doubt = "" if fallback["trusted"] else ", but failed its checks"
        yield (
            f"The Tier 4 fallback, from the survey alone, gives an OFL of "
            f"{in_unit(fallback['ofl'], unit)}{doubt}."
        )


def determinations(summary: Summary) -> list[str]:
    return [_status(summary), _overfishing(summary), _ofl(summary)]


def corrected(summary: Summary) -> Iterator[str]:
    if count := len(summary["faults"]):
        yield (
            f"The model keeps {f'{count} faults' if count > 1 else 'a fault'} of its source, "
            "which the notes describe. Corrected, at the same parameters, the OFL is "
            f"{_in_units(summary, 'corrected_ofl')}."
        )


def faults(summary: Summary) -> list[str]:
    return [f"Fault kept: {fault}." for fault in summary["faults"].values()]


def notes(summary: Summary) -> list[str]:
    return [*faults(summary), *summary["notes"]]


def provenance(summary: Summary) -> Iterator[str]:
    """A disagreement with the author is among the cautions."""
    origin, found = summary["origin"], summary["verification"]
    if found is None or not found["agrees"]:
        yield from [origin["sentence"]] if origin else ()
        return
    yield f"{origin['sentence']} {found['checks'][0]['finding']}"
    if found["same_model"] and summary["objective"] is not None:
        gap = summary["objective"] - found["their_objective"]
        side = (
            f"{abs(gap):.3f} {'above' if gap > 0 else 'below'}"
            if abs(gap) >= 5e-4
            else "the same as"
        )
        start = " started from those estimates, and its" if found["started_there"] else "'s"
        theirs = _in_units({**summary, "ofl": found["ofl"]}, "ofl")
        yield (
            f"This fit{start} objective is {side} the author's. "
            f"At their estimates the OFL is {theirs}."
        )


def _status(summary: Summary) -> str:
    if summary["tier"] == 5:
        return "Tier 5 has no biomass estimate, so whether the stock is overfished is unknown."
    if summary["overfished"] is None:
        return "Whether the stock is overfished is unknown."
    projected = summary["overfished_by"] == "projection"
    mmb = _in_units(summary, "projected_mmb" if projected else "current_mmb")
    disagrees = projected and (summary["current_mmb"] < summary["msst"]) != summary["overfished"]
    completed = (
        f" In {_year(summary, -1)} it was {_in_units(summary, 'current_mmb')}, on the other side "
        "of that threshold."
    )
    return (
        f"The stock is {'' if summary['overfished'] else 'not '}overfished: mature male biomass "
        f"(MMB) at mating in {_year(summary, 0 if projected else -1)} is "
        f"{'projected' if projected else 'estimated'} at {mmb}, against a minimum stock size "
        f"threshold (MSST) of {_in_units(summary, 'msst')}.{completed * disagrees}"
    )


def _overfishing(summary: Summary) -> str:
    year = _year(summary, -1)
    if summary["overfishing"] is None:
        return (
            f"Overfishing in {year} is not determined: that needs the year's OFL and total catch "
            "in the history."
        )
    below = summary["completed_catch"] is None
    catch = "under " * below + _in_units(summary, "completed_catch" + "_below" * below)
    return (
        f"Overfishing {'occurred' if summary['overfishing'] else 'did not occur'} in {year}: the "
        f"total catch was {catch}, against an OFL of "
        f"{_in_units(summary, 'completed_ofl')}."
    )


def _ofl(summary: Summary) -> str:
    start = f"The overfishing level (OFL) for {_year(summary, 0)} is {_in_units(summary, 'ofl')}"
    if summary["tier"] == 5:
        return f"{start}, the average catch of {summary['averaging_years']}."
    if summary["status_ratio"] is None:
        return f"{start}."
    share = f"{100 * summary['status_ratio']:.0f}% of B_MSY"
    if summary["ofl_basis"] == "average catch":
        return (
            f"{start}, an average of past bycatch, since the directed fishery is closed at "
            f"{share}. Projecting recent discards would give "
            f"{_in_units(summary, 'control_rule_ofl')}."
        )
    return f"{start}. Catching it would leave the stock at {share}."


def abc(summary: Summary) -> str:
    if summary["max_abc"] is None and "sample" in summary.get("skipped", ()):
        lacking = "There is no acceptable biological catch (ABC), since the posterior was left out."
        if summary["buffer"] is None or summary["ofl"] is None:
            return lacking
        most = in_unit((1 - summary["buffer"]) * summary["ofl"], summary["units"]["biomass"])
        return f"{lacking} A buffer of {100 * summary['buffer']:g}% would allow at most {most}."
    if summary["max_abc"] is None:
        return "There is no acceptable biological catch (ABC), since the OFL has no distribution."
    basis = "90% of the OFL" if summary["p_star"] is None else f"P* = {summary['p_star']:g}"
    start = f"The acceptable biological catch (ABC) is {_in_units(summary, 'abc')}"
    if summary["buffer"] is None:
        return f"{start}, the maximum ({basis}), since no buffer was given."
    return (
        f"{start}, with a buffer of {100 * summary['buffer']:g}%. "
        f"The maximum ({basis}) is {_in_units(summary, 'max_abc')}."
    )


def _tac(summary: Summary) -> str:
    rule, room = summary["harvest_rule"]["rule"], summary["harvest_rule"]["abc_retained"]
    start = f"State harvest rule {rule} gives a total allowable catch (TAC) of "
    start += f"{_in_units(summary, 'tac')} retained"
    if room is not None:
        side = "above" if summary["tac"] > room else "within"
        start += f", which is {side} the ABC's retained part, {amount(room)}"
    return f"{start}. {summary['harvest_rule'].get('convention') or ''}".strip()


def _winter_and_summer(summary: Summary) -> str:
    own, unit = summary["winter_and_summer"], summary["units"]["biomass"]
    return (
        f"By Norton Sound's method the retained OFL is {in_unit(own['ofl'], unit)}: "
        f"{amount(own['winter'])} in winter, and {amount(own['summer'])} in summer, "
        f"{own['winter_to_summer']:g} years later. Its ABC is {in_unit(own['abc'], unit)}. That "
        f"takes status before either fishery, when MMB is {amount(own['mmb'])}, for an F_OFL of "
        f"{amount(own['f_ofl'], 3)} on the legal males that {own['summer_fleet']} selects."
    )


def _in_units(summary: Summary, name: str) -> str:
    return in_unit(summary[name], summary["units"]["biomass"])


def _year(summary: Summary, shift: int) -> str:
    return year_label(summary["year"] + shift, summary["calendar_years"])


def _sentence(check: dict[str, Any]) -> str:
    return f"{check['finding']} {check['advice']}".strip()
