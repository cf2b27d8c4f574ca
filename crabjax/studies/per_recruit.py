"""Yield and spawning biomass per recruit, and the OFL in several currencies, from one fit."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import count, product
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from crabjax.errors import InputError, unknown
from crabjax.inference import delta
from crabjax.inference.checks import Check, concerns
from crabjax.inference.execution.batch import Progress
from crabjax.inference.execution.points import DERIVED, at_point, at_points, on_device
from crabjax.inference.problem import Problem
from crabjax.management.advice import max_abc_below
from crabjax.management.per_recruit import HIGHEST_F, RATES, Equilibria
from crabjax.management.status import buffered_abc
from crabjax.management.stock_recruit import STEEPNESS
from crabjax.model.stock import Model
from crabjax.population.problem import build_engine, build_scope, reading
from crabjax.population.reference.currencies import InCurrencies, shares_from
from crabjax.results.calls import public
from crabjax.results.fit import Evaluation, Fit
from crabjax.results.posterior import Posterior
from crabjax.results.study import Run, Study, running, size_structured
from crabjax.store.folder import ResultFolder

OWN = "model"
SPR = (0.35, 0.45, 0.55, 0.65)
STEEPNESSES = (1 / 2, 2 / 3, 4 / 5)
MOST_LISTED = 20  # currencies, SPRs or steepnesses
_LIMITS = ("b100", "b_msy", "f_msy", "projected_mmb", "status_ratio", "f_ofl", "ofl")
_MOST_SHAPES, _NUDGE = 16, 1e-3  # ways in which the curves vary; a share of one SD
_ROWS_IN_A_TASK = 64

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Asked:
    currencies: Mapping[str, float] = field(default_factory=dict)  # beside the model's own
    spr: tuple[float, ...] = SPR
    forms: tuple[str, ...] = tuple(STEEPNESS)
    steepness: tuple[float, ...] = STEEPNESSES
    maximin_currencies: tuple[str, ...] = ()  # all, if none are named

    @classmethod
    def of(
        cls,
        model: Any,
        currencies: Mapping[str, float] | None = None,
        spr: Any = SPR,
        curves: Any = tuple(STEEPNESS),
        steepness: Any = STEEPNESSES,
        maximin_currencies: Any = (),
    ) -> "Asked":
        model, sizes = size_structured(model, "a per-recruit analysis"), dict(currencies or {})
        if OWN in sizes or "" in sizes:
            raise InputError(f"Give each currency a name. '{OWN}' is that of the model's own.")
        if sizes and not model.mature_biomass.male_weight:
            raise InputError(f"A currency counts males, and {model.name} gives them no weight.")
        cuts = _numbers(sizes.values(), "A currency's size", 0, model.size_edges[-1], True)
        asked = cls(
            dict(zip(map(str, sizes), cuts, strict=True)),
            tuple(dict.fromkeys(_numbers(spr, "An SPR", 0, 1))),
            tuple(_listed(curves)),
            _numbers(steepness, "Steepness", 0.2, 1),
            tuple(_listed(maximin_currencies)),
        )
        named = (("curve", asked.forms, STEEPNESS), ("currency", asked.counted, asked.names))
        for kind, given, known in named:
            for name in (name for name in given if name not in known):
                raise InputError(f"For the maximin, {unknown(kind, name, known)}")
        if not asked.scenarios:
            raise InputError("The maximin needs a stock-recruit curve and a steepness.")
        return asked

    @property
    def names(self) -> list[str]:
        return [OWN, *self.currencies]

    @property
    def counted(self) -> Sequence[str]:
        return self.maximin_currencies or self.names

    @property
    def scenarios(self) -> list[tuple[int, str, float]]:
        return list(product(map(self.names.index, self.counted), self.forms, self.steepness))

    def rates(self, equilibria: np.ndarray) -> np.ndarray:
        """F0.1, F_max, the maximin F, and then each currency's F at each SPR."""
        found, pairs = Equilibria(equilibria), product(range(len(self.names)), self.spr)
        rates = [found.f01, found.f_max, found.maximin(self.scenarios)[0]]
        return np.array([*rates, *(found.f_at_spr(*pair) for pair in pairs)])


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str):
        return [word.strip() for word in given.split(",")]
    return list(given) if isinstance(given, Iterable) else [given]


def _numbers(
    given: Any, what: str, low: float, high: float, may_be_low: bool = False
) -> tuple[float, ...]:
    if len(given := _listed(given)) > MOST_LISTED:
        raise InputError(f"{what} may be given {MOST_LISTED} times at most.")
    values = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").astype(float)
    inside = values.between(low, high, inclusive="left" if may_be_low else "neither")
    if not inside.all():
        raise InputError(
            f"{what} lies between {low:g} and {high:g}, not {given[inside.argmin()]!r}."
        )
    return tuple(values)


@dataclass(frozen=True, eq=False)
class PerRecruit(Study[Evaluation]):
    """Standard errors need a fit that converged, and the limits on an OFL a posterior."""

    TABLES = ("currencies", "rates", "curves", "scenarios")

    asked: Asked
    values: Arrays = field(repr=False)
    slopes: Arrays | None = field(repr=False)  # along a factor of the covariance
    posterior: Posterior | None = field(default=None, repr=False)
    ofl_draws: pd.DataFrame | None = field(default=None, repr=False)  # a column for each currency

    @cached_property
    def currencies(self) -> pd.DataFrame:
        """A row for each currency, with its reference points and OFL."""
        sizes = [math.nan, *self.asked.currencies.values()]
        table = pd.DataFrame({"currency": self.asked.names, "from_size": sizes})
        for name in _LIMITS:
            table[name], table[f"{name}_se"] = self.values[name], self._se(name)
        if self.posterior is None or (draws := self.ofl_draws) is None:
            buffer = self.fit.model.reference_points.buffer
            return table.assign(abc=(1 - buffer) * table["ofl"] if buffer is not None else math.nan)
        policy, pairs = self.posterior.abc(), zip(table["ofl"], draws.to_numpy().T, strict=True)
        for name, level in {"ofl_median": 0.5, "ofl_q05": 0.05, "ofl_q95": 0.95}.items():
            table[name] = draws.quantile(level).to_numpy()
        table["max_abc"] = [max_abc_below(ofl, own, policy.p_star) for ofl, own in pairs]
        limits = zip(table["ofl"], table["max_abc"], strict=True)
        return table.assign(abc=[buffered_abc(ofl, policy.buffer, most) for ofl, most in limits])

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Each reference F, with the yield there and the SPR in every currency."""
        asked, equilibria = self.asked, self.values["equilibria"]
        labels: list[tuple[Any, ...]] = [(name, "", None) for name in ("F0.1", "F_max", "maximin")]
        labels += [(f"F{100 * x:g}", name, x) for name, x in product(asked.names, asked.spr)]
        table = pd.DataFrame(labels, columns=["rate", "currency", "target"])
        table["f"], table["se"] = asked.rates(equilibria), math.nan
        if self.slopes is not None:
            slopes, scale = self.slopes["equilibria"], np.abs(equilibria).max(0)
            _, sizes, shapes = np.linalg.svd((slopes / scale).reshape(len(slopes), -1), False)
            steps = (sizes[:, None] * shapes)[:_MOST_SHAPES].reshape(-1, *equilibria.shape) * scale
            moved = [asked.rates(equilibria + _NUDGE * step) for step in steps]
            table["se"] = np.linalg.norm(moved - table["f"].to_numpy(), axis=0) / _NUDGE
        return table.join(self.at(table["f"]).drop(columns="f"))

    def at(self, f: Any) -> pd.DataFrame:
        """At any directed F up to 1,000: the retained yield, and each currency's SPR."""
        f = np.atleast_1d(np.asarray(f, float))
        if ((f < 0) | (f > HIGHEST_F)).any():
            raise InputError(f"The curves run from an F of 0 to {HIGHEST_F:g}.")
        columns = ["retained_yield", *(f"spr_{name}" for name in self.asked.names)]
        return pd.DataFrame({"f": f, **dict(zip(columns, self._equilibria.at(f), strict=True))})

    @cached_property
    def curves(self) -> pd.DataFrame:
        """By currency and F. The retained yield is that of the mean recruitment."""
        (retained, *spr), errors = self.values["equilibria"].T, self._se("equilibria").T
        recruits = self.values["mean_recruitment"]
        shared = {"retained_yield": retained, "retained_yield_se": errors[0]}
        shared["yield_per_recruit"] = retained / recruits
        parts = zip(self.asked.names, spr, errors[1:], self.values["b100"], strict=True)
        return pd.concat(
            pd.DataFrame(
                {"currency": name, "f": RATES, **shared, "spr": own, "spr_se": se}
                | {"spawning_per_recruit": own * unfished / recruits}
            )
            for name, own, se, unfished in parts
        ).reset_index(drop=True)

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """Those of the maximin, each with its yield there as a share of its own best."""
        rows = [(self.asked.names[c], *curve) for c, *curve in self.asked.scenarios]
        table = pd.DataFrame(rows, columns=["currency", "curve", "steepness"])
        return table.assign(relative_yield=self._equilibria.maximin(self.asked.scenarios)[1])

    @cached_property
    def _equilibria(self) -> Equilibria:
        return Equilibria(self.values["equilibria"])

    @property
    def _model(self) -> Model:
        return cast(Model, self.fit.model)

    def _se(self, name: str) -> np.ndarray:
        if self.slopes is None:
            return np.full(self.values[name].shape, math.nan)
        return np.linalg.norm(self.slopes[name], axis=0)

    @property
    def checks(self) -> tuple[Check, ...]:
        return (*concerns((self.posterior or self.fit).checks), *self._checks())

    def _checks(self) -> Iterator[Check]:
        table, rule = self.currencies, self._model.reference_points
        drawn = 0 if self.ofl_draws is None else self.ofl_draws.sum(skipna=False).to_numpy()
        for name in table["currency"][~np.isfinite(table["ofl"] + table["b_msy"] + drawn)]:
            finding = f"The currency {name} has no finite OFL" + " in some draws" * bool(
                np.ndim(drawn)
            )
            yield Check("currency", False, f"{finding}.", "No F may deplete it to the target.")
        for name in table["currency"][(table["f_ofl"] > 0) & (table["status_ratio"] <= rule.beta)]:
            finding = (
                f"In the currency {name}, catching the OFL takes the stock to beta or below, "
                "though it is above that with no directed fishing."
            )
            advice = "No F agrees with the control rule there, so its sloping line is used."
            yield Check("straddles_beta", True, finding, advice, warning=True)

    def _findings(self) -> dict[str, Any]:
        rates = self.rates[:3].set_axis(["f01", "f_max", "maximin"])
        currencies = self.currencies.set_index("currency").to_dict("index")
        for name, own in currencies.items():
            mine = self.rates[self.rates["currency"] == name]
            own["f_at_spr"] = {f"{x:g}": f for x, f in zip(mine["target"], mine["f"], strict=True)}
        return {
            "currencies": currencies,
            **dict(zip(rates.index, rates["f"], strict=True)),
            "standard_errors": rates["se"].to_dict(),
            "maximin_least_yield": self.scenarios["relative_yield"].min(),
            "rates": self.rates,
            "scenarios": self.scenarios,
            "tier": self._model.reference_points.tier,
            "mean_recruitment": self.values["mean_recruitment"],
            "p_star": self.posterior and self.posterior.p_star,
        }

    def _write(self, folder: ResultFolder, command: str) -> None:
        from crabjax.report.specifications.per_recruit import write_per_recruit_report

        drawn = {} if self.ofl_draws is None else {"ofl_draws": self.ofl_draws}
        write_per_recruit_report(folder, command, self.summary(), self._tables() | drawn)


@public
def per_recruit(
    fit: Evaluation | Posterior,
    currencies: Mapping[str, float] | None = None,
    *,
    spr: float | Sequence[float] = SPR,
    curves: str | Sequence[str] = tuple(STEEPNESS),
    steepness: float | Sequence[float] = STEEPNESSES,
    maximin_currencies: str | Sequence[str] = (),
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> PerRecruit:
    """Reference points in the model's own currency, and in others such as {"95mm": 95}.

    Each counts the mature males from that size up. A posterior also gives each one's maximum ABC.
    The maximin F is over the `curves`, at each `steepness`, in the `maximin_currencies` or all.
    """
    posterior, result = (fit, fit.fit) if isinstance(fit, Posterior) else (None, fit)
    assert isinstance(result, Evaluation)
    asked = Asked.of(result.model, currencies, spr, curves, steepness, maximin_currencies)
    record = {**vars(asked), "posterior": posterior and posterior.identity}
    record["currencies"] = list(asked.currencies.items())
    with running(result, "per-recruit", device, None, out, progress, **record) as run:
        problem = _problem(result, asked)
        data = on_device(problem.data)
        values = run.runner.run([partial(at_point, DERIVED, problem, result.point.x, data)])[0]
        if not np.isfinite(values["equilibria"]).all():
            raise InputError(
                f"{result.model.name} has no finite equilibrium at these parameters, or a currency "
                "holds no mature males."
            )
        draws = _ofl_draws(run, problem, posterior.points, asked.names) if posterior else None
        found = PerRecruit(result, asked, values, _slopes(run, problem, result), posterior, draws)
    return run.finish(found)


def _problem(result: Evaluation, asked: Asked) -> Problem:
    model = cast(Model, result.model)
    scope = build_scope(model, result.parameters)
    engine, data, _ = build_engine(scope)
    reader = InCurrencies(engine, model, shares_from(model, asked.currencies), RATES)
    problem = reading(scope, engine, {**data, "curves": np.array(True)}, reader)
    return problem.peeled(model.last_year - result.point.problem.years[-1])


def _slopes(run: Run, problem: Problem, result: Evaluation) -> Arrays | None:
    if not (isinstance(result, Fit) and result.converged and result.point.curvature):
        return None
    point, data = result.point, on_device(problem.data)
    box = point.problem.parameters.box(point.x, point.index)
    task = partial(delta.slopes, problem, data, point.x, point.index, box)
    parts = _in_parts(run, "Standard errors", lambda rows: task(rows.T), point.curvature.factor.T)  # type: ignore[union-attr]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _ofl_draws(run: Run, problem: Problem, points: np.ndarray, names: list[str]) -> pd.DataFrame:
    data = on_device({**problem.data, "curves": np.array(False)})

    def ofl(rows: np.ndarray) -> Any:
        return (yield from at_points(DERIVED, problem, rows, data))["ofl"]

    return pd.DataFrame(np.concatenate(_in_parts(run, "Currencies", ofl, points)), columns=names)


def _in_parts(run: Run, label: str, task: Any, rows: np.ndarray) -> list[Any]:
    parts, done = np.array_split(rows, len(rows) // _ROWS_IN_A_TASK + 1), count(1)
    tasks = [partial(task, part) for part in parts]
    return run.runner.run(tasks, lambda *_: run.progress(label, next(done), len(parts)))
