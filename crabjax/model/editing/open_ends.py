"""Rewrites a model's fixed years so that they extend when a year of data is added."""

from collections.abc import Iterator
from typing import Any, TypeVar

from crabjax.model.extension.functions import functions_in, supplied
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.ranges import as_ranges, expand, is_plain
from crabjax.model.sections import Sections
from crabjax.model.settings import formulas_in

# These tables are keyed by names, never by years.
_BY_NAME = ("parameters", "curves", "units", "last_bin", "blocks")
NOT_WRITTEN = {"tables", "sources", "origin", "corrections"}
M = TypeVar("M", bound=Sections)


def opened(model: M) -> M:
    """The same model, in years that follow its data."""
    settings = model.model_dump(exclude_defaults=True, exclude=NOT_WRITTEN)
    OpenEnds(model)(settings)
    saved = opened(model.but(**model.corrections, corrections={})) if model.corrections else None
    corrections = {name: getattr(saved, name) for name in model.corrections}
    return supplied(model.but(**settings, corrections=corrections), list(functions_in(model)))


class OpenEnds:
    """Changes the plain settings of `model` in place, and means the same years by them."""

    def __init__(self, model: Sections) -> None:
        self.model = model

    def __call__(self, settings: dict[str, Any]) -> None:
        for fleet in settings.get("fleets", ()):
            self._follow_catch(fleet, settings.get("parameters", {}))
        for key, value in settings.items():
            for part in value.values() if key in _BY_NAME else [value]:
                self._extend(part, in_parameter=key == "parameters")

    def _catch_blocks(self, fleet: str, season: str) -> Iterator[tuple[str, list[int]]]:
        # Where a series is needed, it is for females' own deviations.
        own = [one for one in self.model.catch if one.fleet == fleet]
        series = [(one.name, None) for one in sorted(own, key=lambda one: one.sex != "female")]
        for name, within in [(fleet, None), (fleet, season), *series]:
            years = self.model._blocks.catch_years(name, within)
            if years and not set(name + (within or "")) & set("(),&"):
                yield f"catch({name}, {within})" if within else f"catch({name})", years

    def _by_catch(self, text: str, fleet: str, season: str = "") -> str:
        if not is_plain(text):
            return text
        years = list(expand(text, self.model.first_year, self.model.last_year))
        for name, own in self._catch_blocks(fleet, season):
            if years == own:
                return name
        for name, own in self._catch_blocks(fleet, season):
            if years and years == [year for year in own if year >= years[0]]:
                return f"{years[0]}: & {name}"
        return text

    def _follow_catch(self, fleet: dict[str, Any], parameters: dict[str, Any]) -> None:
        name = fleet["name"]
        for rule in fleet.get("fishing", ()):
            season = rule.get("season", "fishery")
            rule["years"] = self._by_catch(rule.get("years", "all"), name, season)
            for text in formulas_in(rule.get("rate")):
                for used in names_in(parse_formula(text)):
                    vector = parameters.get(used.name, {})
                    if "years" in vector and not isinstance(vector.get("phase"), tuple):
                        vector["years"] = self._by_catch(vector["years"], name, season)
        for rule in fleet.get("gear", ()):
            by_years = rule.get("handling_mortality")
            if isinstance(by_years, dict) and len(by_years) == 2 and 0.0 in by_years.values():
                kept = {self._by_catch(k, name): v for k, v in by_years.items() if v != 0.0}
                if "all" not in by_years and any(key.startswith("catch(") for key in kept):
                    rule["handling_mortality"] = kept

    def _extend(self, node: Any, in_parameter: bool) -> None:
        if isinstance(node, list | tuple):
            for item in node:
                self._extend(item, in_parameter)
        if not isinstance(node, dict):
            return
        for key, value in node.items():
            if key == "years":
                node[key] = self._opened(value, in_parameter)
            elif key not in ("average", "from_effort") or not isinstance(value, dict):
                self._extend(value, in_parameter)
        if node and all(map(is_plain, node)):
            opened = {self._opened(years, False): value for years, value in node.items()}
            if len(opened) == len(node):
                node.clear()
                node.update(opened)

    def _opened(self, text: str, in_parameter: bool) -> str:
        last = self.model.last_year
        if not (is_plain(text) and text[-1].isdigit() and "st" not in text):
            return text
        years = expand(text, self.model.first_year, last)
        if not years or years[-1] not in (last, last + (not in_parameter)):
            return text
        earlier, comma, final = as_ranges(years).rpartition(", ")
        return f"{earlier}{comma}{final.partition(':')[0]}:" + "last" * (years[-1] == last)
