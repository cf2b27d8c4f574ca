"""Evaluate a model at given parameters, or fit it."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from crabjax import runtime
from crabjax.errors import MOST_REFITS, InputError, require_count, require_seed
from crabjax.formats.load import write_parameters
from crabjax.formats.saved import SavedPoint, saved_model
from crabjax.inference.checks import Check, Judged, all_passed, at_bounds
from crabjax.inference.execution.batch import Progress, Runner
from crabjax.inference.laplace.differences import means
from crabjax.inference.optima.account import Optima
from crabjax.inference.problem import Problem
from crabjax.inference.result import Point, Solution
from crabjax.inference.solve import derive, solve
from crabjax.inference.solve import evaluate as evaluate_problem
from crabjax.model.editing.random import forms_of, parameter_name
from crabjax.model.extension.functions import Functions, functions_in
from crabjax.model.parameters import SCALE_COLUMNS, to_natural
from crabjax.model.stock import Model
from crabjax.model.tiers.stocks import Tier4Model
from crabjax.results.calls import public, reporting
from crabjax.results.loading import AnyModel, Parameters, load
from crabjax.results.optima import QUANTITIES, STARTS, Account, search_from
from crabjax.results.plausibility import result_checks
from crabjax.results.reopening import fit_behind, reopened, saved_point
from crabjax.results.setup import Setup
from crabjax.store.files import plain
from crabjax.store.folder import MANIFEST, ResultFolder

STRONG_CORRELATION = 0.9
_ROLES = {"sd": "process_sd", "correlation": "process_correlation", "effect": "effect"}
OPTIMA = ["optimum", "objective", *QUANTITIES, "times_found", "barrier"]
_Z_95 = 1.959963984540054


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Judged):
    """A model at one set of parameter values."""

    setup: Setup
    point: Point
    corrected_ofl: float | None  # at the same values; None if the model keeps no faults

    def __repr__(self) -> str:
        trust = "" if self.trusted else "; not to be trusted, see .checks"
        values = f"objective {self.objective:.6f}, OFL {self.point.derived['ofl']:.6g}"
        return f"<{type(self).__name__} of {self.model.name}: {values}{trust}>"

    @property
    def model(self) -> Model | Tier4Model:
        return self.setup.model

    @property
    def objective(self) -> float:
        return self.point.objective

    @property
    def components(self) -> dict[str, float]:
        return self.point.components

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """Of the calculation, of the input, and of whether the result is possible."""
        facts = (self.model, self.point, self.setup.remarks)
        with runtime.computing():
            own = self.setup.family.checks(*facts, isinstance(self, Fit))
            return (*self.point.checks, *result_checks(*facts), *own)

    @property
    def parameters(self) -> dict[str, float]:
        """Stored values by name, as the argument `parameters=` takes them."""
        return dict(zip(self.point.problem.parameters.names, self.point.x.tolist(), strict=True))

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each parameter: `estimate` and `se` are natural values, as the bounds are."""
        table = self.model.elements().set_index("name")
        stored, stored_se = self.point.x, self.point.parameter_se
        natural, slope = to_natural(stored, *(table[c].to_numpy() for c in SCALE_COLUMNS))
        table = table.assign(
            estimate=natural,
            se=slope * stored_se,
            estimated=self.point.problem.parameters.free,
            stored=stored,
            stored_se=stored_se,
        )
        columns = (
            "parameter year bin estimate se lower upper estimated scale stored stored_se original"
        )
        return table[columns.split()]

    @property
    def timeseries(self) -> pd.DataFrame:
        """A row for each quantity and year."""
        years, errors = self.point.problem.years, self.point.derived_se
        rows = [
            (name, year, value, se, unit_of(name, self.model))
            for name, series in self.point.derived.items()
            if np.ndim(series) == 1
            for year, value, se in zip(years, series, errors[name], strict=True)
        ]
        return pd.DataFrame(rows, columns=["quantity", "year", "estimate", "se", "unit"])

    @property
    def reference_points(self) -> pd.DataFrame:
        """A row for each reference point, and for each part of the OFL."""
        errors = self.point.derived_se
        rows = [
            (name, float(value), float(errors[name]), unit_of(name, self.model))
            for name, value in self.point.derived.items()
            if np.ndim(value) == 0
        ]
        return pd.DataFrame(rows, columns=["quantity", "estimate", "se", "unit"]).set_index(
            "quantity"
        )

    @property
    def processes(self) -> pd.DataFrame:
        """A row for each random process's SD and correlation, and each covariate's effect."""
        return process_table(self.model, self.estimates)

    def claim(self, out: str | Path | None, command: str, **settings: Any) -> ResultFolder | None:
        """Record a study of this fit. The same study of another optimum is a different run."""
        return self.setup.claim(out, command, fit=round(self.objective, 3), **settings)

    def heading(self) -> dict[str, Any]:
        """What every summary of this model starts with."""
        units, origin = self.model.units, self.model.origin
        functions = {one.name: one.hash for one in functions_in(self.model)}
        return {
            "model": self.model.name,
            "origin": origin and origin.summary(),
            "units": {"biomass": units.biomass, "numbers": units.numbers},
            "faults": self.model.faults(),
            "corrected_ofl": self.corrected_ofl,
            **({"functions": functions} if functions else {}),
        }

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(
            {
                **self.heading(),
                "objective": self.objective,
                "n_parameters": self.point.n_parameters,
                "components": self.components,
                "years": self.point.problem.years,
                **_with_parts_together(self.point.derived),
                **process_summary(self.processes, self.point),
                **verdict(self.checks),
            }
        )

    def _corrected(self) -> "Evaluation":
        """The same estimates in the model without its faults. Only derived quantities are new."""
        if not self.model.faults():
            return self
        problem, x = _without_faults(self.setup, self.point, 0)
        point = replace(self.point, problem=problem, x=x, derived=derive(problem, x))
        return Evaluation(replace(self.setup, model=self.model.corrected()), point, None)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "components": pd.DataFrame(self.components.items(), columns=["component", "value"]),
            "estimates": self.estimates.reset_index(),
            "reference_points": self.reference_points.reset_index(),
            "timeseries": self.timeseries,
        } | ({"processes": self.processes} if has_processes(self.model) else {})

    def _saved(self) -> SavedPoint:
        return saved_point(self.setup, self.point, {}, None)

    def _write(self, folder: ResultFolder, command: str) -> None:
        self._saved().write(folder, command)
        folder.write(command, self._tables(), self.summary())


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Evaluation):
    """A maximum likelihood fit and the evidence that it converged."""

    point: Solution
    means: Mapping[str, np.ndarray] | None = None  # over the random processes, if asked for
    account: Account | None = None  # of the search that chose this optimum, if any
    _recalled: Mapping[str, Any] = field(default_factory=dict)  # of that search, once reopened

    @classmethod
    def of(cls, setup: Setup, solution: Solution) -> "Fit":
        return cls(setup, solution, _corrected_ofl(setup, solution, 0))

    @classmethod
    def best_of(cls, setup: Setup, found: Optima) -> "Fit":
        return replace(cls.of(setup, found.best), account=Account(setup, found))

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        return (*super().checks, *self._rivals)

    @property
    def _rivals(self) -> list[Check]:
        if self.account is None:
            return [Check(**one) for one in self._recalled.get("rivals", ())]
        return list(self.account.rivals(but_first=False))

    @cached_property
    def _search(self) -> Mapping[str, Any]:
        if self.account is None:
            return self._recalled
        optima = self.account.optima.drop(columns=["runs", "reported"]).to_dict("records")
        rivals = list(map(asdict, self._rivals))
        return {"optima": optima, "search": self.account.effort, "rivals": rivals}

    @property
    def optima(self) -> pd.DataFrame:
        """Those that a search found, from the lowest up."""
        if not self._search:
            raise InputError("This fit made no search. Use crabjax.fit(model, search=True).")
        return pd.DataFrame(self._search["optima"], columns=OPTIMA).astype({"barrier": float})

    @property
    def converged(self) -> bool:
        return self.point.converged

    @property
    def max_gradient(self) -> float:
        return self.point.max_gradient

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimated parameters' stored values."""
        names = [self.point.problem.parameters.names[i] for i in self.point.index]
        return pd.DataFrame(self.point.covariance, index=names, columns=names)

    @property
    def bounds(self) -> pd.DataFrame:
        """The estimates within 1% of their stored range, and two standard errors, of a bound."""
        table, estimates = self.point.problem.parameters, self.estimates
        near = at_bounds(self.point.x, table.lower, table.upper, self.point.parameter_se)
        sides = np.where(near["lower"], "lower", "upper")
        on = (self.point.x == table.lower) | (self.point.x == table.upper)
        columns = estimates[["estimate", "lower", "upper", "scale", "original"]]
        chosen = table.free & (table.upper > table.lower) & (near["lower"] | near["upper"])
        return columns.assign(side=sides, on_bound=on)[chosen].reset_index()

    @property
    def correlations(self) -> pd.DataFrame:
        """The pairs of parameters with a correlation of 0.9 or more, the strongest first."""
        point = self.point
        se = point.parameter_se[point.index]
        matrix = np.triu(np.nan_to_num(point.covariance / np.outer(se, se)), 1)
        first, second = np.nonzero(np.abs(matrix) >= STRONG_CORRELATION)
        names = np.array(point.problem.parameters.names)[point.index]
        pairs = {"first": names[first], "second": names[second]}
        table = pd.DataFrame({**pairs, "correlation": matrix[first, second]})
        return table.sort_values("correlation", key=abs, ascending=False, ignore_index=True)

    def summary(self) -> dict[str, Any]:
        fitted = {
            "converged": self.converged,
            "max_gradient": self.max_gradient,
            "gradient_evaluations": self.point.evaluations,
            "standard_errors": _with_parts_together(self.point.derived_se),
            "bounds": self.bounds.to_dict("records"),
            "correlations": self.correlations.head(100).to_dict("records"),
        }
        if self.means is not None:
            fitted["bias_corrected"] = _with_parts_together(self.means)
        fitted |= {key: value for key, value in self._search.items() if key != "rivals"}
        return {**super().summary(), **plain(fitted)}

    def _saved(self) -> SavedPoint:
        return saved_point(self.setup, self.point, {"search": self._search}, self.means)

    def _write(self, folder: ResultFolder, command: str) -> None:
        if self.model.origin is not None and not has_processes(self.model):
            with folder.writing(f"{command}/estimates.par") as scratch:
                write_parameters(self.model, self.parameters, scratch)
        folder.write(command, {"bounds": self.bounds, "correlations": self.correlations})
        if self.account is not None:
            apart = {f"optima_{n}": getattr(self.account, n) for n in ("differences", "components")}
            folder.write(command, {"optima": self.optima, **apart})
        super()._write(folder, command)


@public
def evaluate(
    model: AnyModel | str | Path,
    parameters: Parameters = None,
    *,
    peel: int = 0,
    laplace: str | None = None,
    corrected: bool = False,
    device: str | None = None,
    out: str | Path | None = None,
) -> Evaluation:
    """The objective and reference points at the given parameters, without the last `peel` years."""
    setup = Setup.of(model, parameters, corrected, laplace)
    with runtime.on_device(device):
        problem = setup.problem().peeled(peel)
        folder = setup.claim(out, "evaluate", peel=peel)
        point = evaluate_problem(problem)
        result = Evaluation(setup, point, _corrected_ofl(setup, point, peel))
    if folder is not None:
        result._write(folder, "evaluate")
    warn_unless_trusted("These values are not to be trusted.", result.checks)
    return result


@public
def fit(
    model: AnyModel | str | Path,
    parameters: Parameters = None,
    *,
    random: str | Iterable[str] = (),
    search: bool = False,
    starts: int = STARTS,
    seed: int = 0,
    bias_correct: bool = False,
    laplace: str | None = None,
    corrected: bool = False,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Fit:
    """Estimate the parameters and their standard errors. See `.converged` before using them.

    From the model's initial values the phases are fitted in turn. Given `parameters` are
    taken to be near an optimum, so all are freed at once, and phases are the second attempt.
    A result folder's fit is opened, and not made again.
    `random` is as in `load`, and `bias_correct` adds `.means` over those processes.
    `laplace="exact"` integrates them out with automatic derivatives, rather than differences.
    `search` goes on to look for the best of several optima, with so many scattered `starts`.
    """
    require_count("starts", starts, 0, MOST_REFITS)
    require_seed(seed)
    model = load(model, random=random)
    if parameters is None and not search and (earlier := fit_behind(model, corrected, laplace)):
        return _fit_again(earlier, model, bias_correct, device, out)
    setup = Setup.of(model, parameters, corrected, laplace)
    if bias_correct:
        require_processes(setup.model, "a bias correction")
    with runtime.on_device(device), reporting(progress) as report:
        problem = setup.problem()
        asked: dict[str, Any] = {"seed": seed, "starts": starts} if search else {}
        folder = setup.claim(out, "fit", bias_correct=bias_correct or None, **asked)
        checkpoints = folder.checkpoints if folder else None
        found = solve(problem, phased=setup.start is None, checkpoints=checkpoints, progress=report)
        if search:
            optima = search_from(
                setup, found, starts, seed, checkpoints=checkpoints, progress=report
            )
        result = Fit.best_of(setup, optima) if search else Fit.of(setup, found)
        if bias_correct:
            result = replace(result, means=corrected_means(result.point))
    if folder is not None:
        result._write(folder, "fit")
    return _judged(result)


def _judged(result: Fit, stacklevel: int = 5) -> Fit:
    headline = "This fit is not to be trusted." if result.converged else "The fit did not converge."
    warn_unless_trusted(headline, result.checks, stacklevel)
    return result


def _fit_again(
    earlier: Path, model: AnyModel, bias_correct: bool, device: str | None, out: str | Path | None
) -> Fit:
    with runtime.on_device(device):
        result = cast(Fit, _opened(earlier, model))
        if bias_correct and result.means is None:
            require_processes(result.model, "a bias correction")
            result = replace(result, means=corrected_means(result.point))
    if out is not None and Path(out).resolve() != earlier.resolve():
        folder = result.setup.claim(out, "fit", bias_correct=bias_correct or None)
        result._write(cast(ResultFolder, folder), "fit")
    return _judged(result, 6)


@public
def open(
    folder: str | Path,
    model: AnyModel | str | Path | None = None,
    *,
    functions: Functions = (),
    device: str | None = None,
) -> Evaluation:
    """The `Fit` in a result folder, with no refit; or the `Evaluation`, if that is all it holds.

    A folder from release 0.1.0 needs its `model`. `functions` are those in Python that it uses.
    """
    folder = Path(folder)
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a result folder. Write one with --out, or out=.")
    own = load(saved_model(folder) if model is None else model, functions=functions)
    with runtime.on_device(device):
        result = _opened(folder, own)
    warn_unless_trusted("This result is not to be trusted.", result.checks)
    return result


def _opened(folder: Path, model: AnyModel) -> Evaluation:
    setup, point, saved = reopened(folder, model)
    peel = setup.problem().years[-1] - point.problem.years[-1] if not saved.facts["fitted"] else 0
    corrected_ofl = _corrected_ofl(setup, point, peel)
    if not isinstance(point, Solution):
        return Evaluation(setup, point, corrected_ofl)
    means = {k.partition("/")[2]: v for k, v in saved.arrays.items() if k.startswith("means/")}
    return Fit(setup, point, corrected_ofl, means or None, None, saved.facts.get("search", {}))


def verdict(checks: tuple[Check, ...]) -> dict[str, Any]:
    return {"trusted": all_passed(checks), "checks": [asdict(check) for check in checks]}


def warn_unless_trusted(headline: str, checks: tuple[Check, ...], stacklevel: int = 4) -> None:
    """So that a script which never reads the checks still hears of a failure."""
    if failures := [check.finding for check in checks if not check.passed]:
        warnings.warn(" ".join([headline, *failures]), RuntimeWarning, stacklevel=stacklevel)


def unit_of(quantity: str, model: AnyModel) -> str:
    if quantity == "discard_rate":
        return "share of MMB"
    if quantity.startswith("f_"):
        return "per year"
    return model.units.numbers if "recruitment" in quantity else model.units.biomass


def _with_parts_together(derived: Mapping[str, np.ndarray]) -> dict[str, Any]:
    parts = {name[4:]: value for name, value in derived.items() if name.startswith("ofl/")}
    whole = {name: value for name, value in derived.items() if not name.startswith("ofl/")}
    return {**whole, "ofl_parts": parts}


def _corrected_ofl(setup: Setup, point: Point, peel: int) -> float | None:
    if not setup.model.faults():
        return None
    return float(derive(*_without_faults(setup, point, peel))["ofl"])


def _without_faults(setup: Setup, point: Point, peel: int) -> tuple[Problem, np.ndarray]:
    problem = setup.without_faults(point.problem, peel)
    return problem, np.where(point.problem.parameters.free, point.x, problem.parameters.start)


def has_processes(model: Any) -> bool:
    return isinstance(model, Model) and bool(forms_of(model))


def require_processes(model: Any, purpose: str) -> Model:
    if not has_processes(model):
        raise InputError(
            f"{model.name} has no random process, which {purpose} needs. See --random."
        )
    return model


def process_table(model: Any, estimates: pd.DataFrame) -> pd.DataFrame:
    """A row for each SD, correlation and covariate effect. An SD's interval is that of its log."""
    rows = []
    for process, form in (forms_of(model) if has_processes(model) else {}).items():
        for quantity, role in _ROLES.items():
            name = parameter_name(process, role)
            if name in estimates.index and (quantity != "correlation" or form == "ar1"):
                own = estimates.loc[name].to_dict()
                ends = own["stored"] + _Z_95 * own["stored_se"] * np.array([-1, 1])
                ends = model.parameters[name].natural(ends)
                ends = np.clip(ends, -1, 1) if quantity == "correlation" else ends
                rows.append((process, form, quantity, name, own["estimate"], own["se"], *ends))
    columns = ["process", "form", "quantity", "name", "estimate", "se", "lower_95", "upper_95"]
    return pd.DataFrame(rows, columns=columns)


def process_summary(table: pd.DataFrame, point: Point) -> dict[str, Any]:
    """The keys that a model with random processes adds to a summary."""
    if table.empty:
        return {}
    sds = table[table["quantity"] == "sd"].set_index("process")["estimate"]
    found: dict[str, Any] = {"process_sd": sds.to_dict(), "processes": table.to_dict("records")}
    if isinstance(point, Solution):
        found["marginal_aic"] = 2 * (point.objective + point.n_parameters)
    return found


def corrected_means(point: Solution) -> dict[str, np.ndarray]:
    """NaN unless the fit converged."""
    if not point.converged:
        return {name: np.full(np.shape(value), np.nan) for name, value in point.derived.items()}
    return Runner().run([partial(means, point)])[0]
