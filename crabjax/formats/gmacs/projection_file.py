"""The projection file: how reference points and the OFL are defined."""

from typing import Any, NamedTuple

from crabjax.formats.gmacs.data_file import DataFile
from crabjax.formats.gmacs.run_file import expect_end
from crabjax.formats.tokens import Tokens


class Projection(NamedTuple):
    directed: list[bool]
    fishing_years: str
    curve_years: str
    growth_year: int
    settings: dict[str, Any]  # of `ReferencePoints`


def read_projection(tokens: Tokens, data: DataFile) -> Projection:
    first, last = data.first_year, data.last_year

    def year(what: str, zero: int = last, least: int = first) -> int:
        number = tokens.integer(f"a year for {what}")
        number = {0: zero, -1: first + 1 if what == "recruitment" else -1}.get(number, number)
        if not least <= number <= last:
            tokens.fail(f"this year for {what} must be between {least} and {last}, or 0")
        return number

    def moving(number: int) -> str:
        """Counted from the end, so that it moves with a peel."""
        return "first" if number == first else f"last-{last - number}".removesuffix("-0")

    def window(what: str, zero: int = last) -> str:
        start = year(what, zero)
        # The start of the recruitment window marks a regime, and so stays where it is.
        return (
            f"{start if what == 'recruitment' else moving(start)}:{moving(year(what, least=start))}"
        )

    tokens.section = "reference points"
    tokens.integer("the MSY switch")
    directed = [not flag for flag in tokens.integers(data.n_fleets, "a fleet's flag", 0, 1)]
    settings: dict[str, Any] = {"recruitment_years": window("recruitment", first)}
    tokens.integers(2, "a year for the sex ratio")
    fishing_years = window("F", first)
    settings |= {"mortality_years": window("M"), "season_years": window("the seasons")}
    growth_year, curve_years = year("growth"), window("the curves")
    settings["growth_year"] = moving(growth_year)
    settings["target"] = tokens.number("the target ratio", 0.001, 0.999)
    settings["tier"] = tokens.integer("the tier", 3, 4)
    settings["alpha"] = tokens.number("alpha", 0, 0.999)
    settings["beta"] = tokens.number("beta", settings["alpha"], 0.999)
    settings["gamma"] = tokens.number("gamma", 1e-9)
    settings["buffer"] = round(1 - tokens.number("the ABC's share of the OFL", 1e-9, 1), 12)
    tokens.integer("the yield-curve switch")

    tokens.section = "projections"
    tokens.integers(2, "the last year or the type")
    tokens.numbers(tokens.count("levels of F", 1000), "a level of F")
    tokens.numbers(3 + 13 + 8 + 2, "a setting")
    tokens.numbers(tokens.count("harvest-rule parameters", 1000) + 2, "a setting")
    expect_end(tokens, "2.20.38 or later, which adds economic entries")
    return Projection(directed, fishing_years, curve_years, growth_year, settings)
