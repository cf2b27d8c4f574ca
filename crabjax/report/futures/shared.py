"""What the reports of projections and of strategy evaluations share."""

import pandas as pd
from matplotlib.axes import Axes

from crabjax.report import style
from crabjax.report.items import Summary

FILES = {"futures.nc": "every replicate"}


def recruitment_sentence(summary: Summary) -> str:
    settings = summary["recruitment"]
    form, years = settings["form"], f"the estimates for the years {settings['years']}"
    plain = {
        "resample": f"Recruitment is resampled from {years}.",
        "lognormal": f"Recruitment is lognormal, fitted to {years}.",
        "mean": f"Recruitment is constant, at the mean of {years}.",
    }
    return plain.get(form) or (
        f"Recruitment follows a {form.title()} curve with a lag of {settings['lag']} years, "
        f"fitted to {years}."
    )


def rule_sentences(summary: Summary) -> list[str]:
    return [f"Under {name}: {text}" for name, text in summary["conventions"].items()]


def fan(axes: Axes, rows: pd.DataFrame, outer: tuple[str, str], share: int) -> None:
    """The median, inside the middle 50% and the middle `share`% of replicates."""
    for (low, high), percent, alpha in ((outer, share, 0.15), (("q25", "q75"), 50, 0.35)):
        shade = {"color": style.BLUE, "alpha": alpha, "lw": 0, "label": f"{percent}% of replicates"}
        axes.fill_between(rows["year"], rows[low], rows[high], **shade)  # type: ignore[arg-type]
    marker = "o" if len(rows) == 1 else ""
    axes.plot(rows["year"], rows["median"], color=style.BLUE, ls="-", marker=marker, label="median")
