"""One chain of numpyro's No-U-Turn sampler (Hoffman and Gelman 2014), in resumable blocks.

The target is exp(-objective) on the stored parameter values, within their bounds. The chain
moves w, where z = stretch @ w and `Whitening` places z. Warm-up tunes the step size, and twice
renews the stretch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from crabjax.inference.execution.batch import Steps
from crabjax.inference.execution.calls import Call, Kernel
from crabjax.inference.execution.points import DERIVED, GRADIENT, at_point, at_points, on_device
from crabjax.inference.execution.programs import compiled_function
from crabjax.inference.problem import Data, Problem
from crabjax.inference.sampling.funnels import Coordinates
from crabjax.store.checkpoints import Checkpoints

BLOCK = 25  # iterations between checkpoints
MAX_DEPTH = 10
_FEWEST_FOR_A_STRETCH = 50  # draws
Square = Float[np.ndarray, "sampled sampled"]


class Schedule(NamedTuple):
    warmup: int
    draws: int
    target_accept: float
    seed: int


def _build(problem: Problem) -> Callable[..., Any]:
    # A run that finds this program stored never needs to import numpyro.
    from numpyro.infer.hmc import hmc
    from numpyro.infer.hmc_util import dual_averaging
    from numpyro.infer.util import ParamInfo

    def block(
        whitening: Coordinates, data: Data, start: dict[str, Array], plan: dict[str, Array]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        def potential(w: Array, objective: Callable[[Array], Array]) -> Array:
            values, log_jacobian = whitening.place(start["stretch"] @ w, jnp)
            energy = objective(whitening.x.at[whitening.index].set(values)) - log_jacobian
            return jnp.where(jnp.isfinite(energy), energy, jnp.inf)

        # The objective's tangent gives the first gradient without compiling the model twice.
        def tangent(x: Array) -> Array:
            change = (x - jax.lax.stop_gradient(x))[whitening.index]
            return start["objective"] + start["gradient"] @ change

        first = ParamInfo(start["w"], *jax.value_and_grad(potential)(start["w"], tangent))
        initialise, transition = hmc(lambda w: potential(w, lambda x: problem.terms(x, data).sum()))
        state = initialise(
            first, 0, adapt_mass_matrix=False, trajectory_length=None, max_tree_depth=MAX_DEPTH
        )
        tune = dual_averaging(gamma=0.1)[1]

        def iterate(row: Array, carry: Any) -> Any:
            state, tuning, rows = carry
            warming = plan["first"] + row < plan["warmup"]
            log_step, mean_log_step = tuning[0], tuning[1]
            step_size = jnp.exp(jnp.where(warming, log_step, mean_log_step))
            state = transition(
                state._replace(
                    rng_key=jax.random.fold_in(jax.random.wrap_key_data(plan["key"]), row),
                    adapt_state=state.adapt_state._replace(step_size=step_size),
                )
            )
            tuned = jnp.array(tune(plan["target_accept"] - state.accept_prob, tuple(tuning)))
            record = {
                "w": state.z,
                "slope": state.z_grad,
                "diverging": state.diverging,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "energy": state.energy,
                "step_size": step_size,
            }
            rows = {name: rows[name].at[row].set(value) for name, value in record.items()}
            return state, jnp.where(warming, tuned, tuning), rows

        rows = {name: jnp.zeros(BLOCK) for name in ("acceptance_rate", "energy", "step_size")}
        rows |= {name: jnp.zeros((BLOCK, len(start["w"]))) for name in ("w", "slope")}
        rows["diverging"], rows["n_steps"] = jnp.zeros(BLOCK, bool), jnp.zeros(BLOCK, int)
        state, tuning, rows = jax.lax.fori_loop(
            0, plan["count"], iterate, (state, start["tuning"], rows)
        )
        return tuning, rows

    return block


NUTS = Kernel(_build)


def chain(
    problem: Problem,
    whitening: Coordinates,
    schedule: Schedule,
    number: int,
    checkpoints: Checkpoints,
    name: str,
    advance: Callable[[int], None] | None = None,
) -> Steps[dict[str, np.ndarray]]:
    """The draws after warm-up: "values" of `x[index]`, statistics, and "derived/..."."""
    data, placed = on_device(problem.data), jax.device_put(whitening)
    size = len(whitening.index)
    place = compiled_function(_place, (placed, np.zeros(size)))

    def expand(z: np.ndarray) -> np.ndarray:
        return np.array([place(placed, row) for row in z])

    def evaluate(z: np.ndarray) -> Steps[dict[str, np.ndarray]]:
        terms, gradient = yield from at_point(GRADIENT, problem, expand(z[None])[0], data)
        return {"objective": np.asarray(terms.sum()), "gradient": gradient[whitening.index]}

    # Chains start apart, drawing in towards the fit if the model is far from its quadratic.
    z = np.random.default_rng([schedule.seed, number]).normal(size=size)
    ceiling = (yield from evaluate(0 * z))["objective"] + 5 * size + 10
    for _ in range(20):
        found = yield from evaluate(z)
        if found["objective"] < ceiling and np.isfinite(found["gradient"]).all():
            break
        z = z / 2
    tuning = _tuning_from(np.log(0.5 * size**-0.25))
    forward: np.ndarray = np.eye(size)
    backward = forward
    renewals = {BLOCK * (schedule.warmup * share // (4 * BLOCK)) for share in (2, 3)}

    total = schedule.warmup + schedule.draws
    blocks: list[dict[str, np.ndarray]] = []
    for first in range(0, total, BLOCK):
        # The first block is still on its way from the start.
        if first in renewals and first - BLOCK >= _FEWEST_FOR_A_STRETCH:
            forward = stretch(*(np.vstack([b[key] for b in blocks[1:]]) for key in ("z", "slope")))
            backward, tuning = np.linalg.inv(forward), _tuning_from(tuning[1])
        count, label = min(BLOCK, total - first), f"{name}-chain{number}-{first}"
        saved = checkpoints.load(label)
        if saved is None:
            key = np.random.SeedSequence([schedule.seed, number, first, 1]).generate_state(2)
            plan = {"first": first, "count": count, "key": key, "warmup": schedule.warmup}
            plan = jax.tree.map(np.asarray, {**plan, "target_accept": schedule.target_accept})
            start = {"w": backward @ z, "stretch": forward, "tuning": tuning}
            start |= yield from evaluate(z)
            tuning, rows = yield Call(NUTS, problem, (placed, data, start, plan))
            path, slope = rows.pop("w")[:count] @ forward, rows.pop("slope")[:count] @ backward
            warm = min(max(schedule.warmup - first, 0), count)
            saved = {"z": path[:warm], "slope": slope[:warm], "last": path[-1], "tuning": tuning}
            if warm < count:
                points = expand(path[warm:])
                derived = yield from at_points(DERIVED, problem, points, data)
                rows = {key: row[warm:count] for key, row in rows.items()}
                rows |= {f"derived/{key}": value for key, value in derived.items()}
                rows["values"] = points[:, whitening.index]
                saved |= {f"kept/{key}": row for key, row in rows.items()}
            checkpoints.save(label, saved)
        z, tuning = saved["last"], saved["tuning"]
        blocks.append(saved)
        if advance is not None:
            advance(count)
    return {
        key.removeprefix("kept/"): np.concatenate([block[key] for block in blocks if key in block])
        for key in blocks[-1]
        if key.startswith("kept/")
    }


def _place(whitening: Coordinates, z: Array) -> Array:
    return whitening.x.at[whitening.index].set(whitening.place(z, jnp)[0])


def _tuning_from(log_step: float) -> np.ndarray:
    """The state of dual averaging, begun afresh."""
    return np.array([log_step, log_step, 0, 0, log_step])


def stretch(
    draws: Float[np.ndarray, "draw sampled"], gradients: Float[np.ndarray, "draw sampled"]
) -> Square:
    """The symmetric root of the geometric mean of cov(draws) and the inverse of cov(gradients).

    For a Gaussian target the sampling errors of the two cancel, so this works with far fewer
    draws than parameters. Directions that the draws leave out keep the fit's metric.
    """
    count, size = draws.shape
    ridge = np.eye(size) * np.clip(0.1 * size / count, 0.01, 1)
    spread, steepness = (np.atleast_2d(np.cov(rows.T)) + ridge for rows in (draws, gradients))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    return _power(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root, 0.5)


def _power(matrix: Square, exponent: float) -> Square:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T
