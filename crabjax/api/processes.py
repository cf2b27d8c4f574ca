"""What a fit says about its random processes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crabjax.errors import InputError
from crabjax.inference.batch import Runner
from crabjax.inference.laplace_integrated import IntegratedSolution, means
from crabjax.inference.solution import Point, Solution
from crabjax.model.random import forms_of, parameter_name
from crabjax.model.stock import Model

_ROLES = {"sd": "process_sd", "correlation": "process_correlation", "effect": "effect"}
_Z_95 = 1.959963984540054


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
    if not (isinstance(point, IntegratedSolution) and point.converged):
        return {name: np.full(np.shape(value), np.nan) for name, value in point.derived.items()}
    return Runner().run([partial(means, point)])[0]
