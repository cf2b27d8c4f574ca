"""Several results side by side: what differs in their models, and in what they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crabjax.comparing.differences import Difference, as_run, differences
from crabjax.comparing.likelihoods import Unlike, unlike
from crabjax.comparing.results import Result, evaluations, recorded
from crabjax.errors import MOST_REFITS, InputError, require_count
from crabjax.model.extension.functions import Functions, functions_in, supplied
from crabjax.model.stock import Model
from crabjax.store.files import digest, plain, to_json
from crabjax.store.folder import ResultFolder, holding_folders

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FACTS = ("objective", "n_parameters", "max_gradient")
_POINTS = ("mean_recruitment", "b_msy", "current_mmb", "projected_mmb", "f_msy", "f_ofl", "ofl")
_CURVES = ["result", "curve", "crab", "years", "size", "value"]


@dataclass(frozen=True, eq=False)
class Comparison:
    summaries: Mapping[str, Mapping[str, Any]] = field(repr=False)
    _results: Mapping[str, Result] = field(default_factory=dict, repr=False)

    @cached_property
    def _against_first(self) -> dict[str, tuple[list[Difference], Unlike]]:
        """For each result whose model is known, if the first's is."""
        models = {
            label: as_run(one.model, one.stored or {})
            for label, one in self._results.items()
            if one.model is not None
        }
        peels = {label: str(_years_left(models[label], self.summaries[label])) for label in models}
        first, found = next(iter(self.summaries)), {}
        for label, model in models.items() if first in models else ():
            listed = [] if label == first else differences(models[first], model)
            if peels[label] != peels[first]:
                listed.append(Difference("data", "years peeled", peels[first], peels[label]))
            found[label] = listed, unlike(models[first], model, [one.what for one in listed])
        return found

    @property
    def differences(self) -> pd.DataFrame:
        """A row for each setting, and each series of data, in which a model is not the first's."""
        rows = [(label, *one) for label, (own, _) in self._against_first.items() for one in own]
        return pd.DataFrame(rows, columns=["result", *Difference._fields])

    @property
    def comparable(self) -> dict[str, bool | None]:
        """Whether each objective has the first's data, weights, priors and penalties.

        It is None where a folder does not hold its model.
        """
        found = {label: not any(terms) for label, (_, terms) in self._against_first.items()}
        return {label: found.get(label) for label in self.summaries}

    @cached_property
    def curves(self) -> pd.DataFrame:
        """Each fleet's curves, molting, maturing and mean growth, as they last were."""
        from crabjax import runtime
        from crabjax.population.description import last_curves

        with runtime.computing():
            tables = [
                last_curves(one.model, one.stored or {}).assign(result=label)
                for label, one in self._results.items()
                if isinstance(one.model, Model) and all(f.call for f in functions_in(one.model))
            ]
        return (
            pd.concat(tables, ignore_index=True)[_CURVES]
            if tables
            else pd.DataFrame(columns=_CURVES)
        )

    @property
    def quantities(self) -> pd.DataFrame:
        """A row for each result and quantity. `change` is relative to the first result."""
        first, rows = next(iter(self.summaries.values())), []
        for label, one in self.summaries.items():
            for name in (name for name in (*_FACTS, *_POINTS) if one.get(name) is not None):
                alike = name in _POINTS and first.get(name) and one["units"] == first["units"]
                change = one[name] / first[name] - 1 if alike else np.nan
                se = one.get("standard_errors", {}).get(name)
                rows.append((label, name, one[name], np.nan if se is None else se, change))
        return pd.DataFrame(rows, columns=["result", "quantity", "estimate", "se", "change"])

    @property
    def components(self) -> pd.DataFrame:
        """A row for each result and component. `change` is the difference from the first."""
        first = next(iter(self.summaries.values()))["components"]
        rows = [
            (label, name, value, first.get(name))
            for label, one in self.summaries.items()
            for name, value in one["components"].items()
        ]
        table = pd.DataFrame(rows, columns=["result", "component", "value", "change"])
        values, firsts = (table[column].astype(float) for column in ("value", "change"))
        pairs = zip(table["result"], table["component"], firsts.notna(), strict=True)
        comparable = pd.Series([self._alike(*pair) for pair in pairs], dtype=object)
        return table.assign(value=values, change=values - firsts, comparable=comparable)

    def _alike(self, label: str, component: str, in_first: bool) -> bool | None:
        if label not in self._against_first:
            return None
        return in_first and not self._against_first[label][1].includes(component)

    @property
    def timeseries(self) -> pd.DataFrame:
        tables = [
            pd.DataFrame(
                {
                    "result": label,
                    "quantity": name,
                    "year": one["years"],
                    "estimate": np.array(one[name], float),
                    "se": np.array(one.get("standard_errors", {}).get(name), float),
                    "unit": one["units"]["numbers" if name == "recruitment" else "biomass"],
                }
            )
            for label, one in self.summaries.items()
            for name in ("mmb", "mfb", "recruitment")
            if name in one
        ]
        return pd.concat(tables, ignore_index=True)

    def figure(self, name: str = "timeseries") -> "Figure":
        """MMB and recruitment, overlaid; or the "curves"."""
        from crabjax.report.comparisons import curves_plot
        from crabjax.report.sections.overlays import comparison_plot

        if name not in ("timeseries", "curves") or (name == "curves" and self.curves.empty):
            raise InputError(f"There is no figure {name!r} of these results.")
        if name == "curves":
            return curves_plot(self.curves).figure()
        return comparison_plot(self.timeseries).figure()

    @property
    def trusted(self) -> bool:
        return all(one["trusted"] for one in self.summaries.values())

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = ("quantities", "components", "timeseries", "differences")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        first, checks = next(iter(self.summaries.values())), []
        for label, one in self.summaries.items():
            if not one["trusted"]:
                checks.append(("trusted", False, f"{label} failed its checks.", "Refit it.", False))
            if one["units"] != first["units"]:
                finding = f"{label} is in other units than the first result."
                checks.append(("units", True, finding, "No value is converted.", True))
        fields = ("name", "passed", "finding", "advice", "warning")
        same_data = {
            k: not (u.everything or u.of_data) for k, (_, u) in self._against_first.items()
        }
        results = {
            label: {fact: one[fact] for fact in ("model", "units", "trusted")}
            | {"comparable": self.comparable[label], "same_data": same_data.get(label)}
            for label, one in self.summaries.items()
        }
        return plain(
            {
                "results": results,
                "differences": self.differences.to_dict("records"),
                "quantities": self.quantities.to_dict("records"),
                "components": self.components.to_dict("records"),
                "trusted": self.trusted,
                "checks": [dict(zip(fields, check, strict=True)) for check in checks],
            }
        )


def _years_left(model: Any, summary: Mapping[str, Any]) -> int:
    last = model.last_year if isinstance(model, Model) else model.survey.years[-2]
    return last - summary["years"][-1]


@holding_folders()  # results alone need no computing, so JAX is loaded only for models
def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    labels: Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    functions: Functions = (),
    corrected: bool = False,
    device: str | None = None,
    out: str | Path | None = None,
    progress: Any = True,
) -> Comparison:
    """Fits, evaluations, result folders or models, in order or by label. The first is the baseline.

    Models are fitted, as one batch. `settings` are laid over every one, as in `load`.
    """
    if not isinstance(results, Mapping | Sequence) or isinstance(results, str) or len(results) < 2:
        raise InputError("A comparison needs at least two results.")
    require_count("The number of results", len(results), 2, MOST_REFITS)
    given = list(results.values() if isinstance(results, Mapping) else results)
    names = list(labels or (results if isinstance(results, Mapping) else [""] * len(given)))
    if len(names) != len(given) or isinstance(labels, str):
        raise InputError(f"There are {len(given)} results, so give that many labels, or none.")
    found = {n: None if settings or corrected else recorded(one) for n, one in enumerate(given)}
    if wanted := [n for n, one in found.items() if one is None]:
        from crabjax import runtime
        from crabjax.results.calls import reporting

        with runtime.computing(), runtime.on_device(device), reporting(progress) as report:
            fits = evaluations([given[n] for n in wanted], settings, functions, corrected, report)
            found |= zip(wanted, map(Result.of, fits), strict=True)
    labelled: dict[str, Result] = {}
    for (position, result), name in zip(found.items(), names, strict=True):
        assert result is not None
        path = Path(given[position]) if isinstance(given[position], str | Path) else None
        label = str(name or path or result.summary["model"])
        result = Result(result.summary, supplied(result.model, functions), result.stored)
        labelled[f"{label} ({position + 1})" if label in labelled else label] = result
    comparison = Comparison({label: one.summary for label, one in labelled.items()}, labelled)
    if out is not None:
        _write(comparison, out)
    return comparison


def _write(comparison: Comparison, out: str | Path) -> None:
    inputs = {label: digest(to_json(summary)) for label, summary in comparison.summaries.items()}
    folder = ResultFolder.claim(out, "compare", inputs, {"order": list(comparison.summaries)})
    curves = {"curves": comparison.curves} if len(comparison.curves) else {}
    for name in ("timeseries", *curves):
        with folder.writing(f"compare/{name}.png") as scratch:
            comparison.figure(name).savefig(scratch, dpi=130)
    folder.write("compare", comparison._tables() | curves, comparison.summary())
