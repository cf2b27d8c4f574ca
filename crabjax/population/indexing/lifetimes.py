"""Which parameters a retrospective peel leaves nothing to estimate from."""

from collections import defaultdict

import numpy as np
import pandas as pd

from crabjax.model.checking.usage import Use, parameter_years, uses
from crabjax.model.editing.random import process_parameters
from crabjax.model.stock import Model

ALWAYS = 0  # a year that no peel reaches
NEVER = 10_000  # and one that no model reaches

_SEEN_BY_THE_LAST_SURVEY = ("growth", "molting", "indices")
_TIMELESS = ("initial", "size_compositions")
_NOT_THE_POPULATION = ("penalties", "parameters", "reference_points")


class Lifetimes:
    """The earliest last year for which each parameter is still estimated.

    That is the first year in which a setting uses it, or the year of a deviation. What
    a survey sees lasts a year longer, if a survey follows the last year.
    """

    def __init__(self, model: Model, elements: pd.DataFrame) -> None:
        surveys = {fleet.name for fleet in model.fleets if not fleet.fishing}
        every_use, survey_lead = list(uses(model)), model.survey_lead()

        def leads(use: Use) -> bool:
            section, name = (*use.path, "")[:2]
            return section in _SEEN_BY_THE_LAST_SURVEY or (section == "fleets" and name in surveys)

        survey_curves = {use.curve for use in every_use if use.curve and leads(use)}
        first_use: dict[str, list[int]] = defaultdict(list)
        elsewhere = process_parameters(model)
        self.lead: dict[str, int] = {}
        for use in every_use:
            on_survey_curve = use.path[0] == "curves" and use.path[1] in survey_curves
            lead = survey_lead * (leads(use) or on_survey_curve)
            for name, year in parameter_years(model, use):
                if use.path[0] in _NOT_THE_POPULATION:
                    elsewhere.add(name)
                    continue
                first_use[name].append(ALWAYS if use.path[0] in _TIMELESS else year - lead)
                self.lead[name] = max(lead, self.lead.get(name, 0))

        def earliest(name: str, year: int | None) -> int:
            if year is not None and not pd.isna(year):
                return year - self.lead.get(name, 0)
            return min(first_use[name], default=ALWAYS if name in elsewhere else model.last_year)

        years = map(earliest, elements["parameter"], elements["year"])
        self.estimated_from = np.minimum(np.fromiter(years, int), model.last_year)
