"""The report of a spatio-temporal survey index."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.special import ndtri

from crabjax.model.survey.mesh import nearest_distance
from crabjax.report import style
from crabjax.report.items import Plot, Section, Summary, Table, Tables, amount
from crabjax.report.page import write_study_report
from crabjax.report.sections.reliability import quantiles
from crabjax.store.folder import ResultFolder

_MAPS_IN_A_FIGURE = 12
_YEARLY = {"off": "no", "iid": "independent", "ar1": "autoregressive", "rw": "random-walk"}


def sentences(summary: Summary) -> list[str]:
    size, last = summary["size"], summary["index"][-1]
    told = [
        f"A {summary['family']} model of {size['hauls']:,} hauls, with "
        f"{'a' if summary['spatial'] else 'no'} spatial field and "
        f"{_YEARLY[summary['spatiotemporal']]} yearly fields on {size['vertices']} vertices. The "
        f"index covers {amount(summary['area'])} km², in {size['cells']:,} cells.",
        f"The negative log-likelihood is {amount(summary['nll'], 10) or 'not finite'}.",
    ]
    if last["lower"] is not None:
        told.append(
            f"The index for {last['year']} is {amount(last['bias_corrected'])} ({_unit(summary)}), "
            f"with 95% limits of {amount(last['lower'])} and {amount(last['upper'])}. It is "
            f"corrected for bias by {last['bias_corrected'] / last['estimate'] - 1:+.0%}."
        )
    if summary["cross_validation"] is not None:
        told.append(
            f"Hauls that were held out have a log density of {summary['cross_validation']:,.2f}. "
            "Of models with the same hauls, folds and seed, the highest predicts best."
        )
    return told


def index_sections(summary: Summary, tables: Tables) -> list[Section]:
    unit, rows = _unit(summary), tables["index"]
    parameters = (
        Table(
            "derived",
            "The fields and the catch",
            "Ranges are in km. Names ending in .1 and .2 are a delta family's parts.",
        ),
        Table(
            "parameters", "Parameters", "As they are estimated, with sdmTMB's names.", folded=True
        ),
    )
    caption = "Triangles of the mesh, with each haul. Fields are linear within a triangle."
    places = tables.get("residuals", tables["grid"])[["x", "y"]]
    draw = partial(_mesh, tables["vertices"], tables["triangles"], places)
    found = [Section("Model", (*parameters, Plot("mesh", "The mesh", caption, draw)))]
    if not (rows["bias_corrected"] > 0).all():
        return found
    caption = (
        "The line is corrected for bias, with 95% limits. Points are mean density times area, "
        "with the limits of a random sample. Doubt a model whose limits are much the narrower."
    )
    items: list[Plot | Table] = [Plot("index", "The index", caption, partial(_index, rows, unit))]
    items.append(
        Table("index", "The index by year", f"In {unit}. The error is that of the logarithm.")
    )
    if "regions" in tables:
        draw = partial(_regions, tables["regions"], unit)
        items.append(Plot("regions", "The index by region", "With 95% limits.", draw))
        items.append(Table("regions", "The index by year and region", folded=True))
    density, maps = tables["density"], []
    top, years = float(density["density"].quantile(0.995)), rows["year"].tolist()
    for first in range(0, len(years), _MAPS_IN_A_FIGURE):
        own = years[first : first + _MAPS_IN_A_FIGURE]
        draw = partial(_maps, density[density["year"].isin(own)], unit, top)
        caption = "Corrected for bias. Every map has the same scale."
        maps.append(Plot(f"density_{own[0]}", f"Density, {own[0]} to {own[-1]}", caption, draw))
    return [Section("Index", tuple(items)), Section("Maps", tuple(maps)), _checks(tables), *found]


def write_index_report(folder: ResultFolder, summary: Summary, tables: Tables) -> None:
    sections = index_sections(summary, tables)
    write_study_report(
        folder, "index", "survey index", summary, sentences(summary), tables, sections
    )


def _unit(summary: Summary) -> str:
    return summary["unit"] or "unit of the catch"


def _checks(tables: Tables) -> Section:
    rows = tables["residuals"].sort_values("residual")
    normal = rows.assign(data="", quantile=ndtri((np.arange(len(rows)) + 0.5) / len(rows)))
    caption = "If the model is right, these randomised quantile residuals follow the line."
    items: list[Plot | Table] = [
        Plot("residual_quantiles", "Residuals", caption, partial(quantiles, normal))
    ]
    caption = "Patches of one colour show a pattern that the fields miss."
    items.append(
        Plot(
            "residual_map", "Residuals by place", caption, partial(_residuals, tables["residuals"])
        )
    )
    if "cross_validation" in tables:
        items.append(
            Table("cross_validation", "Cross-validation", "Each fold is predicted without it.")
        )
    return Section("Checks", tuple(items))


def _with_limits(axes: Axes, rows: pd.DataFrame) -> None:
    """The line and its band break where a year has no index."""
    years = np.arange(rows["year"].min(), rows["year"].max() + 1)
    rows = rows.set_index("year").reindex(years)
    axes.fill_between(years, rows["lower"], rows["upper"], color=style.SKY, alpha=0.45, lw=0)
    alone = rows[rows["lower"].shift(1).isna() & rows["lower"].shift(-1).isna()]
    axes.vlines(alone.index, alone["lower"], alone["upper"], color=style.SKY, alpha=0.45, lw=9)
    axes.plot(alone["bias_corrected"], "_", color=style.BLUE, ms=12, mew=2)
    axes.plot(years, rows["bias_corrected"], ".-", color=style.BLUE, label="Model-based")


def _index(rows: pd.DataFrame, unit: str) -> Figure:
    figure, axes = style.single("Year", f"Index ({unit})")
    _with_limits(axes, rows)
    design, spread = rows["design_based"], np.exp(1.96 * np.sqrt(np.log1p(rows["design_cv"] ** 2)))
    axes.vlines(rows["year"], design / spread, design * spread, color=style.GREY, lw=1)
    axes.plot(rows["year"], design, "o", color=style.BLACK, label="Design-based")
    style.amounts(axes)
    style.legend(figure)
    return figure


def _regions(table: pd.DataFrame, unit: str) -> Figure:
    groups = list(table.groupby("region", sort=False))
    figure, panels = style.panels([str(name) for name, _ in groups], "Year", f"Index ({unit})")
    for axes, (_, rows) in zip(panels, groups, strict=True):
        _with_limits(axes, rows)
        style.amounts(axes)
    return figure


def _maps(table: pd.DataFrame, unit: str, top: float) -> Figure:
    groups = list(table.groupby("year"))
    figure, panels = style.panels(
        [str(year) for year, _ in groups], "East (km)", "North (km)", 4, 2.2
    )
    scale, cells = LogNorm(top / 1000, top), groups[0][1]
    # Each cell is drawn out to the next, so that a grid of any spacing fills its map.
    step = max(nearest_distance(cells[["x", "y"]].to_numpy()), 1e-9) if len(cells) > 1 else 1.0
    corners = cells[["x", "y"]].to_numpy()[:, None] + 0.55 * step * np.array(
        [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    )
    for place, (axes, (_, rows)) in enumerate(zip(panels, groups, strict=True)):
        shades = PolyCollection(corners, array=rows["density"], norm=scale, lw=0, rasterized=True)
        axes.add_collection(shades)
        axes.autoscale_view()
        axes.set_aspect("equal")
        axes.locator_params(nbins=3)
        axes.tick_params(labelleft=place % 4 == 0, labelbottom=place >= len(groups) - 4)
    figure.colorbar(
        shades, ax=panels, label=f"Density ({unit} per km²)", extend="both", format=style.PLAIN
    )
    return figure


def _residuals(rows: pd.DataFrame) -> Figure:
    figure, axes = style.single("East (km)", "North (km)", height=6)
    dots = axes.scatter(
        rows["x"], rows["y"], 14, rows["residual"], cmap="RdBu", vmin=-3, vmax=3, rasterized=True
    )
    figure.colorbar(dots, label="Residual (SDs)")
    axes.set_aspect("equal")
    return figure


def _mesh(vertices: pd.DataFrame, triangles: pd.DataFrame, hauls: pd.DataFrame) -> Figure:
    figure, axes = style.single("East (km)", "North (km)", height=6)
    axes.triplot(
        vertices["x"], vertices["y"], triangles.to_numpy(), color=style.GREY, ls="-", lw=0.6
    )
    axes.plot(hauls["x"], hauls["y"], ".", ms=2, color=style.BLUE, rasterized=True)
    axes.set_aspect("equal")
    return figure
