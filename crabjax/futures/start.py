"""What projections and strategy evaluations share: where futures start, and how they are kept."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from crabjax.errors import InputError, require_count, require_seed
from crabjax.futures.outlook import Outlook, Outlooks
from crabjax.futures.recruits import Recruitment, stream
from crabjax.inference.checks import Check, concerns
from crabjax.management.harvest_rules import WITH_FEMALES, Rule
from crabjax.management.state_rules import StateRule
from crabjax.management.stock_recruit import Curve
from crabjax.model.ranges import as_ranges
from crabjax.model.stock import Model
from crabjax.results.fit import Evaluation
from crabjax.results.posterior import Posterior
from crabjax.results.study import Study, size_structured
from crabjax.store.folder import ResultFolder

MOST_YEARS = 500
MOST_REPLICATES = 10_000
MOST_SIMULATED_YEARS = 2_000_000


class Origin:
    """A fit, an evaluation or a posterior, as the start of many futures."""

    def __init__(self, given: Evaluation | Posterior, study: str, faults: bool = True) -> None:
        if not isinstance(given, Evaluation | Posterior):
            raise InputError(f"Start {study} from the result of fit, evaluate or sample.")
        self.posterior = given if isinstance(given, Posterior) else None
        self.fit = given.fit if isinstance(given, Posterior) else given
        self.model, self.faults = size_structured(self.fit.model, study), faults
        if self.fit.point.problem.years[-1] != self.model.last_year:
            raise InputError(f"Start {study} from the whole model, not from a peel.")
        if not all(np.isfinite(value).all() for value in self.fit.point.derived.values()):
            raise InputError(
                f"{self.model.name} has no finite reference points at these parameters, and "
                f"{study} needs them. See its checks."
            )

    @cached_property
    def outlooks(self) -> Outlooks:
        outlooks = Outlooks(self.model, self.fit.setup.start)
        if not self.faults:
            outlooks.without_faults()
        return outlooks

    @cached_property
    def central(self) -> Outlook:
        """At the estimates."""
        return self.at(self.fit.point.x[None])[0]

    def truths(
        self, replicates: int, seed: int, recruitment: Recruitment
    ) -> list[tuple[Outlook, Curve | None]]:
        """Each replicate's stock. No posterior draw is used again until all have been."""
        if self.posterior is None:
            return [(self.central, recruitment.curve(self.central))] * replicates
        points = self.posterior.points
        points = points[np.random.default_rng(seed).permutation(len(points))[:replicates]]
        outlooks = self.at(points)
        if bad := sum(not np.isfinite(one.ofl + one.b_msy) for one in outlooks):
            raise InputError(f"{bad} posterior draws have no finite reference points.")
        drawn = [
            (one, recruitment.curve(one, stream(seed, i, 3))) for i, one in enumerate(outlooks)
        ]
        return [drawn[i % len(drawn)] for i in range(replicates)]

    def identity(self) -> str | None:
        return self.posterior.identity if self.posterior else None

    def checks(self) -> tuple[Check, ...]:
        """What the fit, and any sampler, failed or warned of."""
        return concerns((self.posterior or self.fit).checks)

    def at(self, points: np.ndarray) -> list[Outlook]:
        names = {name: i for i, name in enumerate(self.fit.point.problem.parameters.names)}
        columns = [names[name] for name in self.outlooks.problem.parameters.names]
        return self.outlooks.at(points[:, columns])


@dataclass(frozen=True, eq=False, repr=False)
class Futures(Study[Evaluation]):
    """Futures of one stock under several policies."""

    POLICY: ClassVar[str]  # what a policy is called
    COLUMNS: ClassVar[tuple[str, ...]]

    origin: Origin
    names: tuple[str, ...]  # of the policies
    values: np.ndarray  # [policy, replicate, year, column]

    def __repr__(self) -> str:
        design = "{} {}s, {} replicates, {} years".format(
            len(self.names), self.POLICY, *self.values.shape[1:3]
        )
        return f"<{type(self).__name__} of {self.fit.model.name}: {design}>"

    @property
    def years(self) -> np.ndarray:
        return self.origin.model.last_year + 1 + np.arange(self.values.shape[2])

    @property
    def msst_share(self) -> float:
        return self.origin.model.reference_points.msst_share

    @property
    def trajectories(self) -> pd.DataFrame:
        """A row for each policy, replicate and year."""
        index = pd.MultiIndex.from_product(list(self._axes().values()), names=list(self._axes()))
        rows = self.values.reshape(len(index), -1)
        return pd.DataFrame(rows, index, list(self.COLUMNS)).reset_index()

    def _axes(self) -> dict[str, Any]:
        replicates = list(range(1, self.values.shape[1] + 1))
        return {self.POLICY: list(self.names), "replicate": replicates, "year": self.years}

    def _by_policy(self, first: int = 0) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
        for name, values in zip(self.names, self.values[:, :, first:], strict=True):
            yield name, dict(zip(self.COLUMNS, np.moveaxis(values, -1, 0), strict=True))

    def _finite(self) -> Iterator[Check]:
        if not np.isfinite(self.values[..., self.COLUMNS.index("mmb")]).all():
            yield Check("finite", False, "Some futures are not finite.", "Check the parameters.")

    def _write_with(self, report: Callable[..., None], folder: ResultFolder, command: str) -> None:
        import xarray

        axes = self._axes()
        variables = {name: (list(axes), self.values[..., i]) for i, name in enumerate(self.COLUMNS)}
        with folder.writing(f"{command}/futures.nc") as scratch:
            xarray.Dataset(variables, axes).to_netcdf(scratch)
        report(folder, self.summary(), self._tables())


def recruitment_for(
    model: Model, form: str, years: str | None, steepness: float | None, lag: int
) -> Recruitment:
    years = model.plain(model.reference_points.recruitment_years) if years is None else years
    recruitment = Recruitment(form, years, steepness, lag)
    if form == "model":
        if (own := model.recruitment.stock_recruit) is None:
            raise InputError(f"{model.name} has no stock-recruit curve of its own.")
        recruitment = Recruitment(own.form, years, None, own.lag, own_curve=True)
    rows = recruitment.rows(model.first_year, model.last_year)
    return replace(recruitment, years=as_ranges((model.first_year + rows).tolist()))


def require_design(policies: int, replicates: int, years: int, seed: int) -> None:
    require_count("replicates", replicates, 1, MOST_REPLICATES)
    require_count("years", years, 1, MOST_YEARS)
    require_seed(seed)
    if (total := policies * replicates * years) > MOST_SIMULATED_YEARS:
        raise InputError(
            f"That is {total:,} simulated years, and the limit is {MOST_SIMULATED_YEARS:,}. Run "
            "the policies in groups: with the same seed, they share their random numbers."
        )


def conventions(rules: Mapping[str, Rule]) -> dict[str, str]:
    return {name: rule.convention() for name, rule in rules.items() if isinstance(rule, StateRule)}


def rule_cautions(model: Model, rules: Mapping[str, Rule], proxy: bool = True) -> Iterator[Check]:
    """`proxy` says that effective spawning biomass was not given."""
    own = {name: rule for name, rule in rules.items() if isinstance(rule, StateRule)}
    if own:
        finding = f"These rules have never been checked against a positive TAC: {', '.join(own)}."
        advice = "The State sets its TACs from inputs of its own, and may go lower."
        yield Check("state_rule", True, finding, advice, True)
    for name in (name for name, rule in own.items() if proxy and "esb" in rule.NEEDS):
        finding = (
            f"For {name}, effective spawning biomass is a proxy: the model's biomass of mature "
            "females at the start of the year, as if all of them mate."
        )
        yield Check("esb", True, finding, "The State's own model gives another value.", True)
    needy = [name for name, rule in rules.items() if rule in WITH_FEMALES]
    if needy and len(model.sexes) == 1:
        finding = f"The model has no females, on which these rules depend: {', '.join(needy)}."
        yield Check("females", True, finding, "They are taken to be at their average.", True)


def curve_at_limit(curve: Curve | None) -> Iterator[Check]:
    if curve is not None and curve.at_limit:
        finding = (
            f"The estimates do not determine the {curve.form} curve: its fit ends on a limit, "
            f"at steepness {curve.steepness:.3g}."
        )
        yield Check("stock_recruit", True, finding, "Give a steepness, and try several.", True)


def bands(values: np.ndarray, levels: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Quantiles over replicates, by year."""
    return dict(zip(levels, np.quantile(values, list(levels.values()), axis=0), strict=True))
