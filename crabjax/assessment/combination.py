"""One OFL, status and ABC for a stock that is assessed in several areas."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.assessment.advice import with_completed_year
from crabjax.assessment.area import Area, Given, pooled
from crabjax.errors import InputError, require_seed
from crabjax.formats.saved import model_digest
from crabjax.formats.survey import hashes
from crabjax.formats.tier_models import read_history
from crabjax.inference.checks import Check, Judged, concerns
from crabjax.inference.execution.batch import Progress
from crabjax.management.abc import P_STAR, require_policy
from crabjax.management.advice import Advice, max_abc_below, summed
from crabjax.model.units import tonnes_in
from crabjax.report.standard_tables import standard_tables
from crabjax.results.calls import public, reporting
from crabjax.results.fit import verdict, warn_unless_trusted
from crabjax.store.files import digest, plain
from crabjax.store.folder import ResultFolder

STATUSES = ("pooled", "separate")
MOST_AREAS = 20
_SHOWN = ("b_msy", "current_mmb", "projected_mmb", "status_ratio", "f_msy", "f_ofl", "ofl")


@dataclass(frozen=True, eq=False)
class Combination(Judged):
    """`areas` has a row for each. `ofl_draws` has a column for each, if all have draws."""

    areas: pd.DataFrame
    ofl_draws: pd.DataFrame | None = field(repr=False)
    checks: tuple[Check, ...] = field(repr=False)
    _summary: Mapping[str, Any] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain({**self._summary, **verdict(self.checks)})


@public
def combine(
    areas: Sequence[Given] | Mapping[str, Given],
    status: str,
    *,
    p_star: float = P_STAR,
    buffer: float | None = None,
    history: str | Path | None = None,
    seed: int = 0,
    corrected: bool = False,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Combination:
    """Sum the areas, each of which is a result, a result folder or a model to fit.

    With a "separate" `status` each area applies the control rule to itself. With a "pooled" one,
    the status of the whole stock sets every area's F_OFL. Draws give a maximum ABC.
    """
    if (status := str(status).strip().lower()) not in STATUSES:
        raise InputError(f"The status is pooled or separate, not {status!r}.")
    require_policy(p_star, buffer, None)
    require_seed(seed)
    past = read_history(Path(history) if history else None)
    with runtime.on_device(device), reporting(progress) as report:
        found = [Area.of(*pair, corrected, report) for pair in _labelled(areas).items()]
        _require_alike(found, status)
        buffer = _buffer(found) if buffer is None else buffer
        folder = None
        if out is not None:
            inputs = {one.label: _identity(one) for one in found}
            settings = {"status": status, "p_star": p_star, "buffer": buffer}
            folder = ResultFolder.claim(out, "combine", inputs, settings | hashes(history), seed)
        parts = _advice(found, status)
        draws = _ofl_draws(found, status, seed, report)
        faults = {k: v for one in found for k, v in one.result.model.faults().items()}
        mended = summed(_advice([one.corrected() for one in found], status)) if faults else None

    advice = replace(summed(parts), buffer=buffer)
    if draws is not None:
        most = max_abc_below(advice.ofl, draws.sum(axis=1, skipna=False).to_numpy(), p_star)
        advice = replace(advice, max_abc=most, p_star=p_star)
    model = found[0].result.model
    whole = with_completed_year(advice, past, model.units.biomass).summary()
    if draws is None:
        whole["abc"] = math.nan if buffer is None else (1 - buffer) * advice.ofl
    rows = [{name: part.summary()[name] for name in _SHOWN} for part in parts]
    table = pd.DataFrame(rows)
    table.insert(0, "area", [one.label for one in found])
    summary = {
        "model": " and ".join(dict.fromkeys(one.result.model.name for one in found)),
        "units": {"biomass": model.units.biomass},
        "calendar_years": cast(Any, getattr(model, "settings", model)).calendar_years,
        "faults": faults,
        "corrected_ofl": mended and mended.ofl,
        "status": status,
        "areas": table.to_dict("records"),
        "draws": 0 if draws is None else len(draws),
        **whole,
    }
    result = Combination(table, draws, tuple(_checks(found, advice, draws)), summary)
    if folder is not None:
        from crabjax.report.specifications.areas import write_combined_report

        tables = {"areas": table, **standard_tables(result.summary(), past)}
        tables |= {} if draws is None else {"ofl_draws": draws}
        write_combined_report(folder, result.summary(), tables)
    warn_unless_trusted("This result is not to be trusted.", result.checks)
    return result


def _labelled(areas: Any) -> dict[str, Given]:
    if not isinstance(areas, Mapping):
        areas = list(areas) if isinstance(areas, list | tuple) else [areas]
        names = [str(one) if isinstance(one, str | Path) else "" for one in areas]
        areas = {
            name if name and names.count(name) == 1 else f"area {n}": one
            for n, (name, one) in enumerate(zip(names, areas, strict=True), 1)
        }
    if not 1 <= len(areas) <= MOST_AREAS:
        raise InputError(f"Give from 1 to {MOST_AREAS} areas, not {len(areas)}.")
    return {str(label): one for label, one in areas.items()}


def _require_alike(areas: list[Area], status: str) -> None:
    def facts(area: Area) -> dict[str, Any]:
        advice, unit = area.advice, area.result.model.units.biomass
        rule = {"alpha": advice.alpha, "beta": advice.beta} if status == "pooled" else {}
        unit = f"{tonnes:g} t" if (tonnes := tonnes_in(unit)) else unit
        return {"year of the OFL": advice.year, "unit of biomass": unit, **rule}

    first = facts(areas[0])
    for area in areas[1:]:
        for name, value in ((k, v) for k, v in facts(area).items() if v != first[k]):
            raise InputError(
                f"The areas differ in their {name}: {first[name]} in {areas[0].label}, and "
                f"{value} in {area.label}."
            )


def _buffer(areas: list[Area]) -> float | None:
    if len(buffers := {one.buffer for one in areas}) > 1:
        each = ", ".join(f"{one.buffer or 'none'} in {one.label}" for one in areas)
        raise InputError(f"The areas' buffers differ ({each}). Give the stock's with --buffer.")
    return buffers.pop()


def _identity(area: Area) -> str:
    draws = area.draws and area.draws.ofl.round(6)
    return digest(model_digest(area.result.model), round(area.result.objective, 3), draws)


def _advice(areas: list[Area], status: str) -> list[Advice]:
    if status == "separate":
        return [one.advice for one in areas]
    rows = pooled(areas, [one.result.point.x[None] for one in areas])[0].tolist()
    return [
        replace(one.advice, f_ofl=f, projected_mmb=mmb, ofl=ofl)
        for one, (f, mmb, ofl) in zip(areas, rows, strict=True)
    ]


def _ofl_draws(
    areas: list[Area], status: str, seed: int, progress: Progress
) -> pd.DataFrame | None:
    """The areas were fitted apart, so their draws are paired at random. Fewer draws are reused."""
    drawn = [one.draws for one in areas if one.draws]
    if len(drawn) < len(areas):
        return None
    count, rng = max(len(one.ofl) for one in drawn), np.random.default_rng(seed)
    pairs = [(one, np.resize(rng.permutation(len(one.ofl)), count)) for one in drawn]
    if status == "separate":
        ofl = np.transpose([one.ofl[order] for one, order in pairs])
    else:
        ofl = pooled(areas, [one.points[order] for one, order in pairs], progress)[..., 2]
    return pd.DataFrame(ofl, columns=[one.label for one in areas])


def _checks(areas: list[Area], advice: Advice, draws: pd.DataFrame | None) -> Iterator[Check]:
    for area in areas:
        own = (
            *area.result.checks,
            *(area.draws.checks if area.draws and draws is not None else ()),
        )
        yield from concerns(dict.fromkeys(own), f"{area.label}: ")
    if draws is None and (sampled := [one.label for one in areas if one.draws]):
        finding = f"Only {', '.join(sampled)} has draws, so there is no maximum ABC."
        yield Check("draws", True, finding, "Sample every area.", warning=True)
    if len({model_digest(one.result.model) for one in areas}) < len(areas):
        finding = "Two of the areas have the same model and data, so that area counts twice."
        yield Check("areas", True, finding, warning=True)
    if not math.isfinite(advice.ofl + (0 if draws is None else draws.to_numpy().sum())):
        yield Check("finite", False, "The combined OFL, or a draw of it, is not finite.")
