"""What the report holds, in order. A section appears if the assessment has its tables."""

from collections import Counter
from dataclasses import replace

from crabjax.report.items import Plot, Section, Summary, Tables
from crabjax.report.sections import (
    biology,
    compositions,
    fits,
    overlays,
    refits,
    reliability,
    stock,
    survey,
)
from crabjax.report.specifications import fallback, per_recruit

_SECTIONS = {
    "Standard tables": stock.standard_items,
    "Catch limit": stock.catch_limit_items,
    "Tier 4 fallback": fallback.fallback_items,
    "Per recruit": per_recruit.per_recruit_items,
    "The stock": stock.history_items,
    "Data": fits.data_items,
    "Survey": survey.survey_items,
    "Fit to the data": fits.fit_items,
    "Size compositions": compositions.composition_items,
    "Biology": biology.biology_items,
    "Fleets": biology.fleet_items,
    "Residuals and weights": reliability.residual_items,
    "Retrospective": refits.retrospective_items,
    "Optima": refits.jitter_items,
    "Profiles": refits.profile_items,
    "Sensitivity": refits.sensitivity_items,
    "Comparison": overlays.comparison_items,
    "Posterior": reliability.posterior_items,
    "Parameters": reliability.parameter_items,
    "Checks": reliability.check_items,
}


def sections(summary: Summary, tables: Tables) -> list[Section]:
    found, names = [], Counter[str]()
    for title, items_of in _SECTIONS.items():
        items = []
        for item in items_of(summary, tables):
            # Two series can differ only in what a file's name cannot hold.
            if isinstance(item, Plot):
                names[item.name] += 1
                if names[item.name] > 1:
                    item = replace(item, name=f"{item.name}-{names[item.name]}")
            items.append(item)
        if items:
            found.append(Section(title, tuple(items)))
    return found
