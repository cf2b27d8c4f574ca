"""The density of the deviations of random processes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.problem import Data, Process
from crabjax.model.editing.random import forms_of, parameter_name
from crabjax.population.indexing.formulas import ZERO
from crabjax.population.indexing.rules import Scope
from crabjax.population.indexing.stock import Builder, State
from crabjax.population.likelihoods.densities import HALF_LOG_TWO_PI, normal_kernel
from crabjax.population.likelihoods.samples import Seen
from crabjax.population.likelihoods.source import Part


def processes(scope: Scope) -> tuple[Process, ...]:
    """Each of a process's vectors is a series of its own, with the same SD and correlation."""
    model, found = scope.model, []
    for name, form in forms_of(model).items():
        members, gaps = [], []
        for vector, parameter in model.parameters.items():
            years = sorted(model.labels_of(parameter) or ()) if parameter.process == name else []
            places = {year: scope.positions[f"{vector}[{year}]"] for year in years}
            free = [year for year in years if scope.parameters.free[places[year]]]
            members += [places[year] for year in free]
            gaps += np.diff(free, prepend=free[:1]).tolist()
        sd, correlation, mean = (
            scope.positions.get(parameter_name(name, f"process_{role}"))
            for role in ("sd", "correlation", "mean")
        )
        assert sd is not None
        correlation = correlation if form == "ar1" else None
        mean = mean if name in model.random else None  # a covariate's anomalies are about zero
        arrays = np.array(members, int), np.array(gaps, int)
        found.append(Process(name, *arrays, sd, correlation, mean, form == "random_walk"))
    return tuple(found)


class Deviations(Part):
    """A peel drops the deviations of its lost years, which would integrate to one."""

    def __init__(self, builder: Builder) -> None:
        scope = builder.scope

        def node(position: int | None) -> int:
            return ZERO if position is None else scope.stored(position).node

        self.processes = processes(scope)
        self.nodes = [
            np.array([node(i) for i in (p.log_sd, p.correlation, p.mean, *p.members.tolist())])
            for p in self.processes
        ]
        members = [(p.name, member) for p in self.processes for member in p.members]
        self.term = np.array([builder.term(f"random/{name}") for name, _ in members], int)
        self.kept_from = scope.lifetimes.estimated_from[[member for _, member in members]]

    def __call__(self, state: State, views: Seen, data: Data) -> Float[Array, " row"]:
        terms = []
        for process, nodes in zip(self.processes, self.nodes, strict=True):
            values = state.values(nodes)
            log_sd, correlation, deviations = values[0], values[1], values[3:] - values[2]
            carry, variance = process.transitions(correlation, jnp)
            sd = jnp.exp(log_sd) * jnp.sqrt(variance)
            terms.append(normal_kernel(deviations, carry * jnp.roll(deviations, 1), sd))
        return jnp.concatenate(terms) + HALF_LOG_TWO_PI
