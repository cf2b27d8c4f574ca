"""The projection file: how reference points and the OFL are defined."""

from typing import Any, NamedTuple

from crabjax.formats.admb.tokens import Tokens
from crabjax.formats.gmacs.data_file import DataFile
from crabjax.formats.gmacs.run_file import expect_end
from crabjax.formats.gmacs.versions import ProjectionLayout


class Projection(NamedTuple):
    directed: list[bool]
    fishing_years: str
    curve_years: str
    growth_year: int
    last_year: int  # of the projections
    settings: dict[str, Any]  # of `ReferencePoints`


def read_projection(tokens: Tokens, layout: ProjectionLayout, data: DataFile) -> Projection:
    first, last, written = data.first_year, data.last_year, data.last_written

    def year(what: str, zero: int = written, least: int = first) -> int:
        number = tokens.integer(f"a year for {what}")
        number = {0: zero, -1: first + 1 if what == "recruitment" else -1}.get(number, number)
        if not least <= number <= written:
            tokens.refuse(f"this year for {what} must be between {least} and {written}, or 0")
        return number

    def moving(number: int) -> str:
        """Counted from the end, so that it moves with a peel."""
        return "first" if number == first else f"last-{last - number}".removesuffix("-0")

    def window(what: str, zero: int = written) -> str:
        start = year(what, zero)
        # GMACS's own peel moves only the end.
        end = max(year(what, least=start) - data.peel, first)
        start = min(start, end)
        # The start of the recruitment window marks a regime, and so stays where it is.
        return f"{start if what == 'recruitment' else moving(start)}:{moving(end)}"

    tokens.section = "reference points"
    tokens.integer("the MSY switch")
    economic = layout.economics and tokens.integer("the economic-yield switch", 0, 1)
    directed = [not flag for flag in tokens.integers(data.n_fleets, "a fleet's flag", 0, 1)]
    settings: dict[str, Any] = {"recruitment_years": window("recruitment", first)}
    tokens.integers(2, "a year for the sex ratio")
    fishing_years, growth_year, curve_years = window("F", first), last, "last"
    if layout.rate_windows:
        settings |= {"mortality_years": window("M"), "season_years": window("the seasons")}
        growth_year, curve_years = max(year("growth") - data.peel, first), window("the curves")
    settings["growth_year"] = moving(growth_year)
    settings["target"] = tokens.number("the target ratio", 0.001, 0.999)
    settings["tier"] = tokens.integer("the tier", 3, 4)
    settings["alpha"] = tokens.number("alpha", 0, 0.999)
    settings["beta"] = tokens.number("beta", settings["alpha"], 0.999)
    settings["gamma"] = tokens.number("gamma", 1e-9)
    settings["buffer"] = round(1 - tokens.number("the ABC's share of the OFL", 1e-9, 1), 12)
    tokens.integer("the yield-curve switch")

    tokens.section = "projections"
    projected = tokens.integer("their last year") - data.peel
    if layout.levels:
        tokens.integer("their type")
    tokens.numbers(tokens.count("levels of F", 1000) if layout.levels else 3, "a level of F")
    tokens.numbers(3 + 13 * layout.rate_windows + 8 + 2, "a setting")
    tokens.numbers(
        tokens.count("harvest-rule parameters", 1000) if layout.levels else 1, "a setting"
    )
    tokens.numbers(economic * (data.n_bins + 2 * data.n_fleets + 1), "a price or cost")
    tokens.numbers(1 + layout.rate_windows, "a setting")
    expect_end(tokens)
    return Projection(directed, fishing_years, curve_years, growth_year, projected, settings)
