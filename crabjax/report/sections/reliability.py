"""The sections on residuals, weights, the posterior, the parameters and the checks."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D
from scipy.special import ndtri

from crabjax.report import style
from crabjax.report.items import Items, Plot, Summary, Table, Tables
from crabjax.report.words import path_words

_MOST_NAMED = 6


def residual_items(summary: Summary, tables: Tables) -> Items:
    if "fit_statistics" in tables:
        caption = (
            "If the model and its weights are right, standardised residuals follow the line. "
            "Steeper means that the data vary more than assumed; flatter, less."
        )
        if len(rows := _against_normal(tables)):
            title = "Normal quantiles of the residuals"
            yield Plot("residual_quantiles", title, caption, partial(quantiles, rows))
        caption = (
            "SDNR is the SD of the standardised residuals, and should be under its limit. A runs p "
            "under 0.05 means streaks of one sign. Outliers are 4 SDs or more from the model."
        )
        yield Table("fit_statistics", "Residuals by series", caption)
    if "fit_sample_sizes" in tables:
        caption = (
            "The mean input size, the harmonic mean of the effective sizes, and the multiplier "
            "that each method asks for. Under 1, the series has too much weight."
        )
        yield Table("fit_sample_sizes", "Sample sizes of compositions", caption)
    if "reweight_weights" in tables:
        caption = "Multipliers of the input sample sizes, after refitting until they settle."
        yield Plot(
            "reweighting", "Re-weighting", caption, partial(weights, tables["reweight_weights"])
        )
        caption = (
            "Iteration 0 is the assessment's fit. The last shows what re-weighting does to the OFL."
        )
        columns = ("method", "iteration", "converged", "ofl", "b_msy", "projected_mmb")
        yield Table("reweight_iterations", "Re-weighted fits", caption, columns)


def posterior_items(summary: Summary, tables: Tables) -> Items:
    if "posterior_chains" not in tables:
        return
    caption = "Chains that have mixed look alike, with no trend and no flat stretches."
    draw = partial(chains, tables["posterior_chains"], summary["units"]["biomass"])
    yield Plot("chains", "The OFL in each chain", caption, draw)
    if len(tables.get("posterior_optima", ())) > 1:
        caption = (
            "The draws, by the optimum that each lies nearest to. The OFL's distribution, and so "
            "the ABC, takes in all of them. Each marker is an optimum's own OFL."
        )
        parts = (tables["posterior_chains"], tables["posterior_optima"])
        draw = partial(by_optimum, *parts, summary["units"]["biomass"])
        yield Plot("posterior_optima", "The OFL by optimum", caption, draw)
        yield Table("posterior_optima", "Each optimum's share of the posterior")
    caption = (
        "The OFL needs a bulk effective sample size (ESS) of 400 and an R-hat of at most 1.01."
    )
    yield Table("posterior_reference_points", "Reference points", caption, folded=True)
    caption = (
        "Each point is a parameter or a reference point. Near the cross, the delta method "
        "describes the posterior well. The furthest are numbered."
    )
    labels = "Posterior median less the estimate (standard errors)", "Posterior SD / standard error"
    draw = partial(shifts, tables["posterior_against_fit"], *labels)
    yield Plot("posterior_against_fit", "Posterior against the delta method", caption, draw)
    if "posterior_against_prior" in tables:
        caption = (
            "The data say little about a parameter near the cross. They disagree with the prior "
            "of one that lies far to a side."
        )
        labels = "Posterior mean less the prior's (prior SDs)", "Posterior SD / prior SD"
        draw = partial(shifts, tables["posterior_against_prior"], *labels)
        yield Plot("posterior_against_prior", "Posterior against prior", caption, draw)
        yield Table("posterior_against_prior", "Priors", "In natural values.", folded=True)


def parameter_items(summary: Summary, tables: Tables) -> Items:
    if "processes" in tables:
        caption = "Estimated by marginal likelihood, with 95% intervals."
        columns = tuple(tables["processes"].columns.drop("name"))
        yield Table("processes", "Random processes", caption, columns)
    if "bounds" in tables:
        caption = (
            "Within 1% of a bound. Reviewers want none: the bound, not the data, sets the value."
        )
        yield Table("bounds", "Parameters at bounds", caption)
    if "correlations" in tables:
        caption = "At 0.9 or more, the data can hardly tell the two apart."
        long = len(tables["correlations"]) > 15
        yield Table("correlations", "Strong correlations", caption, folded=long)
    if "estimates" in tables:
        columns = ("name", "estimate", "se", "lower", "upper", "estimated")
        yield Table("estimates", "Estimates", "In natural values.", columns, folded=True)
        caption = f"They add up to the objective, {summary['objective'] or np.nan:.6f}."
        yield Table("components", "Likelihood components", caption, folded=True)


def check_items(summary: Summary, tables: Tables) -> Items:
    if "checks" in tables:
        if summary["skipped"]:
            yield f"These steps were left out on request: {', '.join(summary['skipped'])}."
        yield Table("checks", "Every check", "The advice rests on the fit and the posterior.")


def _against_normal(tables: Tables) -> pd.DataFrame:
    groups = {}
    if "smoother_residuals" in tables:
        groups["Surveys, one step ahead"] = tables["smoother_residuals"]["residual"]
    if "fit_totals" in tables:
        # Catches are left out: each year has its own F, so they fit almost exactly.
        indices = tables["fit_totals"].query("fitted and kind == 'indices'")
        groups["Indices"] = indices["standardised"]
    if "fit_compositions" in tables:
        groups["Mean sizes"] = tables["fit_mean_sizes"].query("fitted")["standardised"]
        groups["Compositions, one step ahead"] = tables["fit_compositions"].query("fitted")["osa"]
    rows: list[tuple[str, float, float]] = []
    for title, residuals in groups.items():
        z = np.sort(residuals[np.isfinite(residuals.astype(float))])
        rows += zip([title] * len(z), ndtri((np.arange(len(z)) + 0.5) / len(z)), z, strict=True)
    return pd.DataFrame(rows, columns=["data", "quantile", "residual"])


def quantiles(table: pd.DataFrame) -> Figure:
    groups = list(table.groupby("data", sort=False))
    labels = "Standard normal quantile", "Residual (standard deviations)"
    figure, panels = style.panels([str(title) for title, _ in groups], *labels, columns=3)
    for axes, (_, rows) in zip(panels, groups, strict=True):
        many = len(rows) > 1000  # or a vector file would be slow to open
        axes.plot(rows["quantile"], rows["residual"], ".", color=style.BLUE, rasterized=many)
        axes.axline((0, 0), slope=1, color=style.BLACK, lw=0.8)
    return figure


def weights(table: pd.DataFrame) -> Figure:
    names = list(table["series"].unique())
    figure, axes = style.single(
        "Multiplier of the input sample sizes", "", height=1.5 + 0.28 * len(names)
    )
    for (method, rows), marker in zip(table.groupby("method"), "oD", strict=False):
        last = rows.groupby("series")["multiplier"].last()
        places = [names.index(name) for name in last.index]
        label = {"francis": "Francis"}.get(str(method), "McAllister-Ianelli")
        axes.plot(last, places, marker, ms=7, alpha=0.8, label=label)
    axes.axvline(1, color=style.BLACK, lw=0.8)
    axes.set_yticks(range(len(names)), [style.wrapped(name, 50) for name in names])
    axes.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
    style.plain_logs(axes.xaxis)
    axes.grid(axis="y", color="#E5E5E5")
    style.legend(figure)
    return figure


def chains(table: pd.DataFrame, unit: str) -> Figure:
    figure = Figure((style.WIDTH, 3.8), layout="constrained")
    trace, memory = figure.subplots(1, 2, width_ratios=(5, 2))
    for place, (_, rows) in enumerate(table.groupby("chain")):
        look = {**style.look(place), "ls": "-", "alpha": 0.8}
        trace.plot(rows["draw"], rows["ofl"], lw=0.6, label=f"Chain {place + 1}", **look)
        z = (rows["ofl"] - rows["ofl"].mean()).to_numpy()
        products = np.array([z[lag:] @ z[: len(z) - lag] for lag in range(min(21, len(z)))])
        memory.plot(products / (products[0] or 1.0), **look)
    style.label(trace, "Draw", f"OFL ({unit})")
    style.label(memory, "Lag (draws)", "Autocorrelation")
    memory.axhline(0, color=style.BLACK, lw=0.8)
    style.amounts(trace, from_zero=False)
    style.legend(figure, columns=8)
    return figure


def by_optimum(draws: pd.DataFrame, optima: pd.DataFrame, unit: str) -> Figure:
    figure, axes = style.single(f"OFL ({unit})", "Draws", height=4)
    draws = draws[np.isfinite(draws["ofl"])]
    edges, below = np.histogram_bin_edges(draws["ofl"], 40), np.zeros(40)
    for place, (number, ofl, share) in enumerate(optima[["optimum", "ofl", "share"]].to_numpy()):
        above = below + np.histogram(draws.loc[draws["optimum"] == number, "ofl"], edges)[0]
        colour, label = style.look(place)["color"], f"Optimum {number:.0f}: {share:.0%}"
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, alpha=0.8, label=label)
        axes.plot(ofl, 0, "^", ms=9, color=colour, mec=style.BLACK, clip_on=False, zorder=3)
        below = above
    axes.set_ylim(bottom=0)
    style.legend(figure, columns=4)
    return figure


def shifts(table: pd.DataFrame, x: str, y: str) -> Figure:
    figure, axes = style.single(x, y, height=5.5)
    # A quantity that is constant, or is so by rounding, has no ratio worth showing.
    rows = table[np.isfinite(table["shift"]) & table["ratio"].between(1e-4, 1e4)]
    axes.plot(rows["shift"], rows["ratio"], "o", ms=7, color=style.SKY, alpha=0.6)
    axes.axvline(0, color=style.BLACK, lw=0.8)
    axes.axhline(1, color=style.BLACK, lw=0.8)
    reach = 1.15 * np.abs(rows["shift"].to_numpy()).max(initial=1)
    logs = np.log(rows["ratio"].to_numpy())
    low, high = logs.min(initial=-0.5) - 0.2, logs.max(initial=0.5) + 0.2
    axes.set(yscale="log", xlim=(-reach, reach), ylim=np.exp([low, high]))
    style.plain_logs(axes.yaxis)
    # Names are too long to stand beside crowded points, so those get numbers and a key.
    furthest = np.argsort(-np.hypot(rows["shift"].to_numpy(), 2 * np.maximum(logs, -1)))
    for number, (_, row) in enumerate(rows.iloc[furthest[:_MOST_NAMED]].iterrows(), 1):
        point, name = (row["shift"], row["ratio"]), style.wrapped(path_words(row["name"]), 70)
        glyph = TextPath((0, 0), str(number))
        digit = glyph.transformed(Affine2D().translate(*-glyph.get_extents().get_points().mean(0)))
        axes.plot(*point, marker=digit, ms=10, mew=0.4, ls="", color=style.BLACK, label=name)
    style.legend(figure, columns=3)
    return figure
