"""Refit a model without its last years."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from crabjax import runtime
from crabjax.api.fitting import Fit, verdict, warn_unless_trusted
from crabjax.api.progress import reporting
from crabjax.inference.batch import Progress
from crabjax.inference.checks import Check, all_passed
from crabjax.inference.solution import Solution, solve_all
from crabjax.store.files import plain
from crabjax.studies.retrospective import mohns_rho, peels_to_refit, relative_difference

SERIES = ("mmb", "recruitment")
CONVENTION = (
    "Mohn's rho is the mean of (peel - full fit) / full fit in each peel's last year. "
    "It is positive when later data revise the estimates downwards."
)


@dataclass(frozen=True, eq=False)
class Retrospective:
    fit: Fit = field(repr=False)
    solutions: tuple[Solution, ...] = field(repr=False)  # of 1, 2, ... years

    @property
    def mohns_rho(self) -> dict[str, float]:
        """The mean of (peel - full fit) / full fit, over the peels that converged."""
        converged = [solution for solution in self.solutions if solution.converged]
        return {name: mohns_rho(self.fit.point, converged, name) for name in SERIES}

    @property
    def peels(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "peel": years,
                "last_year": one.problem.years[-1],
                "objective": one.objective,
                "converged": one.converged,
                "max_gradient": one.max_gradient,
                "n_parameters": one.n_parameters,
                **{name: float(one.derived[name]) for name in ("ofl", "b_msy", "projected_mmb")},
                **{f"{s}_difference": relative_difference(self.fit.point, one, s) for s in SERIES},
            }
            for years, one in enumerate(self.solutions, 1)
        )

    @property
    def timeseries(self) -> pd.DataFrame:
        """Each peel's series. Peel 0 is the full fit."""
        tables = [
            replace(self.fit, point=one).timeseries.drop(columns="se").assign(peel=years)
            for years, one in enumerate((self.fit.point, *self.solutions))
        ]
        return pd.concat(tables, ignore_index=True)

    @property
    def checks(self) -> tuple[Check, ...]:
        """Whatever the full fit or a peel failed or warned of."""
        found = [check for check in self.fit.checks if check.warning or not check.passed]
        said = {check.finding for check in found}
        for years, one in enumerate(self.solutions, 1):
            found += [
                replace(check, finding=f"Peel {years}: {check.finding}")
                for check in one.checks
                if not check.passed or (check.warning and check.finding not in said)
            ]
        return tuple(found)

    @property
    def trusted(self) -> bool:
        return all_passed(self.checks)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(
            {
                **self.fit.heading(),
                "objective": self.fit.objective,
                "ofl": self.fit.point.derived["ofl"],
                "peels": self.peels.to_dict("records"),
                "mohns_rho": self.mohns_rho,
                "sign_convention": CONVENTION,
                **verdict(self.checks),
            }
        )


def retro(
    fit: Fit,
    peels: int = 10,
    *,
    device: str | None = None,
    out: str | Path | None = None,
    progress: bool | Progress = True,
) -> Retrospective:
    """Refit without the last 1, 2, ... `peels` years, each from where the full fit started."""
    with runtime.on_device(device), reporting(progress) as report:
        initial = replace(fit.setup, start=None).problem().parameters.start
        problems = peels_to_refit(fit.point.problem, peels, initial)
        folder = fit.setup.claim(out, "retro", peels=peels)
        solutions = solve_all(
            problems,
            phased=fit.setup.start is None,
            checkpoints=folder.checkpoints if folder else None,
            progress=report,
            label="Fitting peels",
        )
    result = Retrospective(fit, tuple(solutions))
    if folder is not None:
        folder.write_table("retro/peels.csv", result.peels)
        folder.write_table("retro/timeseries.csv", result.timeseries)
        folder.write_json("retro/summary.json", result.summary())
    warn_unless_trusted("Not every fit converged.", result.checks)
    return result
