"""The posterior of a fitted model, and the catch limit that follows from it."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from crabjax import runtime
from crabjax.inference.checks import Check, Judged, concerns
from crabjax.inference.execution.batch import Progress, Runner
from crabjax.inference.execution.points import GRADIENT, at_points, on_device
from crabjax.inference.optima.account import MOST_DESCRIBED, Optima
from crabjax.inference.optima.explore import can_hop
from crabjax.inference.problem import Problem
from crabjax.inference.sampling import diagnostics
from crabjax.inference.sampling.draws import DRAWS, Draws, draw, require_schedule
from crabjax.inference.sampling.nuts import Schedule
from crabjax.management.abc import P_STAR, CatchLimit, catch_limit, require_policy
from crabjax.model.formula import names_in, parse_formula
from crabjax.model.parameters import SCALE_COLUMNS, Prior, to_natural
from crabjax.model.settings import formulas_in
from crabjax.model.stock import Model
from crabjax.results.calls import public, reporting
from crabjax.results.fit import Fit, unit_of, verdict, warn_unless_trusted
from crabjax.results.optima import STARTS, Account, search_from
from crabjax.store.files import digest, plain
from crabjax.store.folder import ResultFolder

_FORMULAS = ("mean", "median", "sd", "scale", "shape", "shape2", "rate", "df", "weight")
_NEGLIGIBLE = 15.0  # a fall in the log density
_SEARCH_WORK = 2e7  # starts times parameters times workload: two starts, for Tanner crab
_ZOOMS, _GRID = 6, 64
_WIDE = 200.0  # times the value, or 1: where the search for an unbounded prior starts


class _Usual(int):
    """A default that can be told from the same number, when a caller asks for exactly that."""


_UNTIL_MIXED = _Usual(DRAWS)


@dataclass(frozen=True, eq=False)
class Posterior(Judged):
    """Draws of the parameters, with the reference points and the OFL solved for each."""

    fit: Fit = field(repr=False)
    draws: Draws = field(repr=False)
    p_star: float = P_STAR
    buffer: float | None = None
    sigma_b: float | None = None
    account: Account | None = field(default=None, repr=False)  # of the optima that chains knew of

    @cached_property
    def optima(self) -> pd.DataFrame:
        """The lowest optima, with the share of draws nearest to each and those draws' OFL."""
        account = self.account or Account(self.fit.setup, Optima(self.fit.point, ()))
        table = account.optima[["optimum", "objective", "ofl"]].head(MOST_DESCRIBED)
        ofl = pd.Series(self.draws.derived["ofl"].ravel()).groupby(self.nearest.ravel())
        return table.assign(
            share=(ofl.size() / self.nearest.size).reindex(table["optimum"]).fillna(0).to_numpy(),
            median_ofl=ofl.median().reindex(table["optimum"]).to_numpy(),
        )

    @cached_property
    def nearest(self) -> Int[np.ndarray, "chain draw"]:
        """The number of the optimum that each draw lies nearest to."""
        shape = self.draws.values.shape[:2]
        if self.account is None:
            return np.ones(shape, int)
        return 1 + self.account.found.nearest(self.points).reshape(shape)

    @property
    def points(self) -> Float[np.ndarray, "draw parameter"]:
        """Every stored value, fixed ones too, with the chains end to end."""
        return self.fit.point.moved(self.draws.index, self.draws.values)

    @property
    def identity(self) -> str:
        """Of the draws, for a result folder's record."""
        return digest(self.draws.values.round(6))[:16]

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Each sampled parameter's stored value: median, sd, q05, q95, ess_bulk and r_hat."""
        return diagnostics.summarise_parameters(self.draws)

    @cached_property
    def reference_points(self) -> pd.DataFrame:
        scalars = {name: values for name, values in self.draws.derived.items() if values.ndim == 2}
        table = diagnostics.summarise(scalars).rename_axis("quantity")
        return table.assign(unit=[unit_of(name, self.fit.model) for name in scalars])

    @property
    def timeseries(self) -> pd.DataFrame:
        years, model = self.fit.point.problem.years, self.fit.model
        rows = [
            (name, year, *np.quantile(values[..., i], [0.5, 0.05, 0.95]), unit_of(name, model))
            for name, values in self.draws.derived.items()
            if values.ndim == 3
            for i, year in enumerate(years)
        ]
        return pd.DataFrame(rows, columns=["quantity", "year", "median", "q05", "q95", "unit"])

    @cached_property
    def against_fit(self) -> pd.DataFrame:
        """The posterior beside the delta method, for reference points and stored parameters.

        `shift` is the median less the estimate, in standard errors; `ratio` is sd over se.
        """
        stored = self.fit.estimates[["stored", "stored_se"]].set_axis(["estimate", "se"], axis=1)
        pairs = ((self.fit.reference_points, self.reference_points), (stored, self.estimates))
        parts = (fitted.loc[drawn.index].join(drawn[["median", "sd"]]) for fitted, drawn in pairs)
        table = pd.concat(parts)[["estimate", "se", "median", "sd"]].rename_axis("name")
        se = table["se"].where(table["se"] > 0)
        shift = (table["median"] - table["estimate"]) / se
        return table.assign(shift=shift, ratio=table["sd"] / se).reset_index()

    @cached_property
    def against_prior(self) -> pd.DataFrame:
        """Each single parameter that has a prior of its own, in natural values.

        `shift` is the posterior mean less the prior's, in prior sds; `ratio` is of their sds.
        """
        problem, rows = self.fit.point.problem, []
        names = [n for n in own_priors(self.fit.model) if n in self.draws.names]
        names = [n for n in names if f"prior/{n}" in problem.term_names]
        if names:
            columns = [self.draws.names.index(name) for name in names]
            terms = [problem.term_names.index(f"prior/{name}") for name in names]
            grid, weights = prior_grids(problem, self.fit.point.x, self.draws.index[columns], terms)
            scales = [self.fit.estimates.loc[names, c].to_numpy() for c in SCALE_COLUMNS]
            values = to_natural(grid, *scales)[0]
            mean = (weights * values).sum(0)
            sd = np.sqrt((weights * (values - mean) ** 2).sum(0))
            drawn = to_natural(np.vstack(list(self.draws.values[..., columns])), *scales)[0]
            rows = list(zip(names, mean, sd, drawn.mean(0), drawn.std(0, ddof=1), strict=True))
        table = pd.DataFrame(rows, columns=["name", "prior_mean", "prior_sd", "mean", "sd"])
        shift = (table["mean"] - table["prior_mean"]) / table["prior_sd"]
        return table.assign(shift=shift, ratio=table["sd"] / table["prior_sd"])

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """Those of the sampler, and any that the fit failed or warned of."""
        own = diagnostics.judge(self.draws, self.estimates, self.reference_points.loc[["ofl"]])
        if self.account is not None and self.account is not self.fit.account:
            advice = (
                "The draws cover both optima. For the better one's estimates, fit with a search."
            )
            own += self.account.better("A search", advice)
        return (*concerns(self.fit.checks), *own)

    def abc(
        self,
        p_star: float | None = None,
        *,
        buffer: float | None = None,
        sigma_b: float | None = None,
    ) -> CatchLimit:
        """The maximum and recommended ABC. Defaults are those of `sample`, then the model's."""
        p_star = self.p_star if p_star is None else p_star
        if buffer is None and sigma_b is None:
            buffer, sigma_b = self.buffer, self.sigma_b
        if buffer is None and sigma_b is None:
            buffer = self.fit.model.reference_points.buffer
        require_policy(p_star, buffer, sigma_b)
        ofl = self.draws.derived["ofl"]
        error = diagnostics.quantile_error(ofl, p_star)
        return catch_limit(ofl, p_star, buffer=buffer, sigma_b=sigma_b, max_abc_error=error)

    def to_arviz(self) -> Any:
        return diagnostics.to_arviz(diagnostics.to_tree(self.draws, self.fit.point.problem.years))

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        limit, statistics = self.abc(), self.draws.statistics
        points = self.reference_points.drop(columns="unit").to_dict("index")
        chains, draws = statistics["diverging"].shape
        return plain(
            {
                **self.fit.heading(),
                "ofl": points["ofl"],
                "fitted_ofl": self.fit.point.derived["ofl"],
                **{name: value for name, value in vars(limit).items() if name != "ofl"},
                "reference_points": points,
                "chains": chains,
                "draws": draws,
                "optima": self.optima.to_dict("records"),
                "ridges": self.draws.leaders,
                "leaps": self.draws.knot,
                "divergences": statistics["diverging"].sum(),
                "gradient_evaluations": statistics["n_steps"].sum(),
                "min_ess_bulk": self.estimates["ess_bulk"].min(skipna=False),
                "max_r_hat": self.estimates["r_hat"].max(skipna=False),
                **verdict(self.checks),
            }
        )

    def _write(self, folder: ResultFolder) -> None:
        self.fit._saved().write(folder, "sample")
        with folder.writing("sample/draws.nc") as scratch:
            tree = diagnostics.to_tree(self.draws, self.fit.point.problem.years)
            tree.to_netcdf(scratch)
        tables = {n: getattr(self, n).reset_index() for n in ("estimates", "reference_points")}
        tables |= {
            n: getattr(self, n) for n in ("timeseries", "against_fit", "against_prior", "optima")
        }
        folder.write("sample", tables, self.summary())


@public
def sample(
    fit: Fit,
    *,
    chains: int = 4,
    draws: int | None = _UNTIL_MIXED,
    warmup: int = 200,
    target_accept: float = 0.9,
    search: bool = True,
    seed: int = 0,
    p_star: float = P_STAR,
    buffer: float | None = None,
    sigma_b: float | None = None,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Posterior:
    """Run NUTS from a fit. See `.trusted` before using the draws.

    Each chain keeps so many `draws`, or by default 1,000 and then more until they have mixed.
    Unless the fit made one, a short `search` first finds the optima that chains must visit.
    """
    draws = None if draws is _UNTIL_MIXED else draws
    with runtime.on_device(device), reporting(progress) as report:
        policy = (p_star, buffer, sigma_b)
        posterior = posterior_of(
            fit, chains, draws, warmup, target_accept, seed, policy, search, out, report
        )
    warn_unless_trusted("These draws should not be used.", posterior.checks)
    return posterior


def schedule_of(
    chains: int, draws: int | None, warmup: int, target_accept: float, seed: int
) -> Schedule:
    schedule = Schedule(warmup, DRAWS if draws is None else draws, float(target_accept), seed)
    require_schedule(chains, schedule)
    return schedule


def posterior_of(
    fit: Fit,
    chains: int,
    draws: int | None,
    warmup: int,
    target_accept: float,
    seed: int,
    policy: tuple[float, float | None, float | None],
    search: bool,
    out: str | Path | None,
    progress: Progress,
) -> Posterior:
    """`policy` is P*, the buffer and sigma_b."""
    schedule, account = schedule_of(chains, draws, warmup, target_accept, seed), fit.account
    require_policy(*policy)
    settings: dict[str, Any] = dict(zip(("p_star", "buffer", "sigma_b"), policy, strict=True))
    settings |= schedule._asdict() | {"draws": draws, "search": None if search else False}
    folder = fit.claim(out, "sample", chains=chains, **settings)
    running: dict[str, Any] = {"checkpoints": folder and folder.checkpoints, "progress": progress}
    if search and account is None and fit.converged and can_hop(fit.point):
        work = len(fit.point.index) * fit.point.problem.workload
        starts = int(np.clip(_SEARCH_WORK // work, 2, STARTS))
        account = Account(fit.setup, search_from(fit.setup, fit.point, starts, seed, **running))
    found = account.found if account else Optima(fit.point, ())
    running |= {"others": found.rivals, "switches": found.switches}
    enough = partial(diagnostics.have_mixed, focus="ofl") if draws is None else None
    drawn = draw(found.best, chains, schedule, enough=enough, **running)
    posterior = Posterior(fit, drawn, *policy, account)
    if folder is not None:
        posterior._write(folder)
    return posterior


def own_priors(model: object) -> list[str]:
    """The single parameters that have a prior, and no other estimated parameter inside it."""
    if not isinstance(model, Model):
        return []
    free = set(model.elements().query("phase > 0")["parameter"])

    def stands_alone(prior: Prior) -> bool:
        fields = (getattr(prior, field) for field in _FORMULAS)
        formulas = (text for value in fields for text in formulas_in(value))
        return not any(n.name in free for text in formulas for n in names_in(parse_formula(text)))

    pairs = model.parameters.items()
    return [name for name, p in pairs if p.prior and not p.is_vector and stands_alone(p.prior)]


def prior_grids(
    problem: Problem, x: np.ndarray, index: Int[np.ndarray, " prior"], terms: list[int]
) -> tuple[Float[np.ndarray, "point prior"], Float[np.ndarray, "point prior"]]:
    """Stored values across each prior, and their probabilities, from the objective's own terms.

    Each term must depend on its own parameter alone, so that all can be moved at once.
    """
    table, data = problem.parameters, on_device(problem.data)
    reach = _WIDE * np.maximum(np.abs(x[index]), 1)
    low = np.maximum(table.lower[index], x[index] - reach)
    high = np.minimum(table.upper[index], x[index] + reach)
    columns = np.arange(len(index))

    def log_density(grid: np.ndarray) -> np.ndarray:
        points = np.tile(x, (len(grid), 1))
        points[:, index] = grid
        found = Runner().run([lambda: at_points(GRADIENT, problem, points, data)])[0][0][:, terms]
        return np.where(np.isfinite(found), -found, -np.inf)

    for _ in range(_ZOOMS):
        grid = np.linspace(low, high, _GRID)
        density = log_density(grid)
        inside = density >= density.max(0) - _NEGLIGIBLE
        first, last = inside.argmax(0), _GRID - 1 - inside[::-1].argmax(0)
        low = grid[np.maximum(first - 1, 0), columns]
        high = grid[np.minimum(last + 1, _GRID - 1), columns]
        if (last - first >= _GRID // 2).all():
            break
    edges = np.linspace(low, high, 4 * _GRID + 1)
    grid = (edges[1:] + edges[:-1]) / 2
    density = log_density(grid)
    weights = np.exp(density - density.max(0))
    return grid, weights / weights.sum(0)
