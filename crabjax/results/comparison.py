"""Several results side by side, to bridge one model to the next."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.store.files import digest, plain, to_json
from crabjax.store.folder import ResultFolder, holding_folders

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from crabjax.results.fit import Evaluation

    Result = Evaluation | str | Path

_FACTS = ("objective", "n_parameters", "max_gradient")
_POINTS = ("mean_recruitment", "b_msy", "current_mmb", "projected_mmb", "f_msy", "f_ofl", "ofl")
_NEEDED = {"model", "units", "objective", "components", "years", "ofl", "trusted"}
# Where a result folder may hold a fit, best first.
_PLACES = ("", "jitter/best", "fit", "evaluate")


@dataclass(frozen=True, eq=False)
class Comparison:
    summaries: Mapping[str, Mapping[str, Any]] = field(repr=False)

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
        return table.assign(value=values, change=values - firsts)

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

    def figure(self) -> "Figure":
        """MMB and recruitment, overlaid."""
        from crabjax.report.sections.refits import comparison_plot

        return comparison_plot(self.timeseries).figure()

    @property
    def trusted(self) -> bool:
        return all(one["trusted"] for one in self.summaries.values())

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in ("quantities", "components", "timeseries")}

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
        facts = ("model", "units", "trusted")
        return plain(
            {
                "results": {k: {f: one[f] for f in facts} for k, one in self.summaries.items()},
                "quantities": self.quantities.to_dict("records"),
                "components": self.components.to_dict("records"),
                "trusted": self.trusted,
                "checks": [dict(zip(fields, check, strict=True)) for check in checks],
            }
        )


@holding_folders()  # it computes nothing, so it need not load JAX as other commands do
def compare(
    results: "Mapping[str, Result] | Sequence[Result]", *, out: str | Path | None = None
) -> Comparison:
    """Fits, evaluations or result folders, in order or by label. The first is the baseline."""
    if isinstance(results, str | Path) or len(results) < 2:
        raise InputError("A comparison needs at least two results.")
    summaries: dict[str, Mapping[str, Any]] = {}
    given = results.items() if isinstance(results, Mapping) else ((None, one) for one in results)
    for position, (label, result) in enumerate(given, 1):
        summary = _read(Path(result)) if isinstance(result, str | Path) else result.summary()
        label = label or (str(result) if isinstance(result, str | Path) else summary["model"])
        summaries[f"{label} ({position})" if label in summaries else label] = summary
    comparison = Comparison(summaries)
    if out is not None:
        inputs = {label: digest(to_json(summary)) for label, summary in summaries.items()}
        folder = ResultFolder.claim(out, "compare", inputs, {"order": list(summaries)})
        with folder.writing("compare/timeseries.png") as scratch:
            comparison.figure().savefig(scratch, dpi=130)
        folder.write("compare", comparison._tables(), comparison.summary())
    return comparison


def _read(folder: Path) -> dict[str, Any]:
    ResultFolder(folder).require_known_format()
    for file in (folder / place / "summary.json" for place in _PLACES):
        if not file.is_file():
            continue
        try:
            summary = json.loads(file.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"{file} cannot be read: {error}") from None
        if isinstance(summary, dict) and set(summary) >= _NEEDED:
            return summary
    raise InputError(f"{folder} holds no fit. Write one with `crabjax fit MODEL --out {folder}`.")
