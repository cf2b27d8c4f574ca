"""The report on several areas together."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crabjax.report import headline, style
from crabjax.report.items import Plot, Section, Summary, Table, Tables, in_unit
from crabjax.report.page import write_study_report
from crabjax.report.sections.stock import ofl_distribution, standard_items
from crabjax.store.folder import ResultFolder

_CONVENTIONS = {
    "separate": "Each area's own status sets its F_OFL.",
    "pooled": "The whole stock's status sets one share of F_MSY, at which every area is fished.",
}


def sentences(summary: Summary) -> list[str]:
    found = headline.determinations({**summary, "ofl_basis": "control rule"})
    if summary["draws"]:
        found.append(
            f"{headline.abc(summary)} The areas' {summary['draws']:,} draws are paired at random."
        )
    elif summary["abc"] is not None:
        found.append(
            f"The ABC is {in_unit(summary['abc'], summary['units']['biomass'])}, with a buffer of "
            f"{100 * summary['buffer']:g}%. Without draws from every area there is no maximum ABC."
        )
    else:
        found.append("There is no ABC, which needs a buffer or draws from every area.")
    convention = _CONVENTIONS[summary["status"]]
    return [*found, f"{convention} MMB, B_MSY, the MSST and the OFL are sums over the areas."]


def write_combined_report(folder: ResultFolder, summary: Summary, tables: Tables) -> None:
    unit, items = summary["units"]["biomass"], list[Plot | Table]()
    items.append(Table("areas", "The areas", f"In {unit}. Status is projected MMB over B_MSY."))
    if summary["status_ratio"] is not None:
        caption = "Each area, and the whole stock, once the OFL is caught."
        items.append(
            Plot("areas", "Status and OFL", caption, partial(_areas, summary, tables["areas"]))
        )
    if summary["draws"]:
        draw = partial(ofl_distribution, summary, tables["ofl_draws"].sum(axis=1, skipna=False))
        items.append(Plot("ofl_distribution", "Distribution of the OFL", "Summed draws.", draw))
    standard = tuple(standard_items(summary, tables))
    sections = [Section("Areas", tuple(items)), Section("Standard tables", standard)]
    told = [*sentences(summary), *headline.corrected(summary), *headline.faults(summary)]
    write_study_report(folder, "combine", "areas combined", summary, told, tables, sections)


def _areas(summary: Summary, areas: pd.DataFrame) -> Figure:
    titles = ["Projected MMB over B_MSY", f"OFL ({summary['units']['biomass']})"]
    figure, panels = style.panels(titles, height=0.45 * len(areas) + 1)
    rows, colours = np.arange(len(areas) + 1), [*[style.SKY] * len(areas), style.BLUE]
    for axes, name in zip(panels, ("status_ratio", "ofl"), strict=True):
        axes.barh(rows, [*areas[name], summary[name]], 0.6, color=colours)
        axes.set_yticks([])
        axes.invert_yaxis()
        axes.xaxis.set_major_formatter(style.PLAIN)
    panels[0].set_yticks(rows, [style.wrapped(name, 30) for name in (*areas["area"], "together")])
    panels[0].axvline(1, color=style.BLACK, ls="--", lw=1)
    return figure
