"""Whether draws can be used (Vehtari et al. 2021). The only module that imports ArviZ."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from crabjax.inference.checks import Check, listing
from crabjax.inference.sampling.draws import DIVERGENT_GOAL, Draws
from crabjax.inference.sampling.nuts import MAX_DEPTH

# The quantity that advice rests on is held to the usual limits. Among hundreds of
# parameters some would miss those by chance, so theirs are wider.
FOCUS_ESS, FOCUS_R_HAT = 400, 1.01
ANY_ESS, ANY_R_HAT = 100, 1.05
DIVERGENT_SHARE = 0.01
# A run of no fixed length goes on until it meets these, which leave a margin over those limits.
FOCUS_ESS_GOAL, ANY_ESS_GOAL, ANY_R_HAT_GOAL = 1000, 200, 1.02
_LAG = 10
_LONGER = "Run more draws, and a longer warm-up."


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def _statistic(name: str, values: Float[np.ndarray, "chain draw k"], **options: Any) -> np.ndarray:
    # A Dataset is the one input that ArviZ 0.23 and 1.x treat alike.
    dataset = xr.Dataset({"value": (("chain", "draw", "k"), np.asarray(values, float))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # short or constant chains give NaN, which fails a check
        return getattr(_arviz(), name)(dataset, **options)["value"].to_numpy()


def summarise(columns: Mapping[str, Float[np.ndarray, "chain draw"]]) -> pd.DataFrame:
    """A row for each quantity: median, sd, q05, q95, ess_bulk and r_hat."""
    values = np.stack(list(columns.values()), axis=-1).astype(float)
    pooled = values.reshape(-1, len(columns))
    half = values.shape[1] // 2
    # R-hat needs two chains, so a lone one is compared with itself, half against half.
    halves = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half, -1)
    with np.errstate(invalid="ignore"):
        table = {
            "median": np.median(pooled, axis=0),
            "sd": pooled.std(axis=0, ddof=1),
            "q05": np.quantile(pooled, 0.05, axis=0),
            "q95": np.quantile(pooled, 0.95, axis=0),
            "ess_bulk": _statistic("ess", values, method="bulk"),
            "r_hat": _statistic("rhat", halves),
        }
    return pd.DataFrame(table, index=pd.Index(list(columns), name="name"))


def summarise_parameters(draws: Draws) -> pd.DataFrame:
    return summarise(dict(zip(draws.names, np.moveaxis(draws.values, -1, 0), strict=True)))


def quantile_error(values: Float[np.ndarray, "chain draw"], probability: float) -> float:
    """The Monte Carlo standard error of a quantile."""
    return _statistic("mcse", values[..., None], method="quantile", prob=probability).item()


def have_mixed(draws: Draws, focus: str) -> bool:
    """Whether they meet the goals, or else have a fault that no more of them would mend."""
    if not np.isfinite(draws.derived[focus]).all():
        return True
    if draws.statistics["diverging"].mean() >= DIVERGENT_GOAL:
        return False
    ess, r_hat = summarise({focus: draws.derived[focus]})[["ess_bulk", "r_hat"]].iloc[0]
    if ess < FOCUS_ESS_GOAL or r_hat > FOCUS_R_HAT:
        return False
    table = summarise_parameters(draws)
    return bool(((table["ess_bulk"] >= ANY_ESS_GOAL) & (table["r_hat"] <= ANY_R_HAT_GOAL)).all())


def judge(draws: Draws, parameters: pd.DataFrame, focus: pd.DataFrame) -> list[Check]:
    """Check the sampler, given the summaries of the parameters and of what matters most."""
    ess, r_hat = focus["ess_bulk"].fillna(0), focus["r_hat"].fillna(np.inf)
    finding = f"The bulk ESS of {ess.idxmin()} is {ess.min():.0f}; {FOCUS_ESS} is needed."
    found = [Check("ess", bool(ess.min() >= FOCUS_ESS), finding, _LONGER)]
    finding = f"The R-hat of {r_hat.idxmax()} is {r_hat.max():.4f}; {FOCUS_R_HAT} is the limit."
    found.append(Check("r_hat", bool(r_hat.max() <= FOCUS_R_HAT), finding, _LONGER))
    found += [_parameters_mixed(draws, parameters, str(name)) for name in focus.index]

    diverging = draws.statistics["diverging"]
    finding = f"{diverging.sum()} of {diverging.size} draws diverged; under 1% may."
    advice = "Raise the target acceptance, or give priors to poorly determined parameters."
    found.append(Check("divergences", bool(diverging.mean() < DIVERGENT_SHARE), finding, advice))

    if bad := [name for name, values in draws.derived.items() if not np.isfinite(values).all()]:
        advice = "Narrow the bounds to where these quantities are defined."
        found.append(
            Check("finite_draws", False, f"Not finite in some draws: {listing(bad)}.", advice)
        )
    if draws.cut_short and all(check.passed for check in found):
        finding = (
            f"The chains reached their limit on work before their goals. The least bulk ESS of a "
            f"parameter is {parameters['ess_bulk'].min():.0f} ({ANY_ESS_GOAL} is the goal), and "
            f"the greatest R-hat {parameters['r_hat'].max():.3f} ({ANY_R_HAT_GOAL})."
        )
        advice = "The draws pass every check. For a wider margin, ask for more of them."
        found.append(Check("goals", True, finding, advice, warning=True))
    if (deep := (draws.statistics["n_steps"] >= 2**MAX_DEPTH - 1).mean()) > 0.1:
        finding = f"{deep:.0%} of draws reached the longest path allowed, which slows mixing."
        found.append(Check("tree_depth", True, finding, warning=True))
    return found


def _parameters_mixed(draws: Draws, parameters: pd.DataFrame, focus: str) -> Check:
    """A parameter that has not mixed spoils a quantity only as far as that depends on it.

    A quantity that follows the parameter's slow drift with slope r inherits r^2 of the error in
    its mean. So the quantity's ESS can be no more than ESS / r^2, whatever its draws suggest.
    The errors from independent drifts add up.
    """
    ess, r_hat = parameters["ess_bulk"].fillna(0), parameters["r_hat"].fillna(np.inf)
    slow = ((ess < ANY_ESS) | (r_hat > ANY_R_HAT)).to_numpy()
    if not slow.any():
        finding = (
            f"Every parameter has a bulk ESS of {ANY_ESS} or more, and R-hat within {ANY_R_HAT}."
        )
        return Check("parameters", True, finding)
    values, quantity = draws.values[..., slow], draws.derived[focus]
    ceiling = (ess[slow] / _slow_slope(values, quantity) ** 2).fillna(0)
    together = min(ceiling.min(), _joint_ceiling(values, quantity)) if ceiling.min() else 0.0
    finding = (
        f"These parameters have not mixed (bulk ESS from {ess.min():.0f}, R-hat up to "
        f"{r_hat.max():.2f}): {listing(ess[slow].sort_values().index, 5)}. "
    )
    if together < FOCUS_ESS:
        through = ceiling.idxmin() if ceiling.min() < FOCUS_ESS else "all of them together"
        finding += f"Through {through}, the ESS of {focus} is at most about {together:.0f}."
        return Check("parameters", False, finding, _LONGER)
    finding += f"Together they seem to have too little effect on {focus} to spoil it."
    advice = "Do not use these parameters' own posteriors. There may be a second optimum."
    return Check("parameters", True, finding, advice, warning=True)


def _joint_ceiling(
    parameters: Float[np.ndarray, "chain draw k"], quantity: Float[np.ndarray, "chain draw"]
) -> float:
    """Parameters often share one drift, so they are first turned into unrelated combinations."""
    scores = _scores(parameters)
    flat = scores.reshape(quantity.size, -1)
    spreads, axes = np.linalg.eigh(flat.T @ flat / len(flat))
    kept = spreads > 1e-8
    white = scores @ (axes[:, kept] / np.sqrt(spreads[kept]))
    lag = min(_LAG, scores.shape[1] // 4)
    lasting = np.einsum(
        "cdi,cdj->ij", white[:, : white.shape[1] - lag], white[:, lag:], optimize=True
    )
    drifts = white @ np.linalg.eigh(lasting + lasting.T)[1]
    errors = _slow_slope(drifts, quantity) ** 2 / _statistic("ess", drifts, method="bulk")
    return float(np.nan_to_num(1 / max(errors.sum(), 1e-300)))


def _scores(values: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, "chain draw k"]:
    ranks = pd.DataFrame(values.reshape(-1, values.shape[-1])).rank()
    return ((ranks - ranks.mean()) / ranks.std()).to_numpy().reshape(values.shape)


def _slow_slope(
    parameters: Float[np.ndarray, "chain draw k"], quantity: Float[np.ndarray, "chain draw"]
) -> np.ndarray:
    """The slope of the quantity's ranks on the part of each parameter's that outlasts `_LAG` draws.

    A parameter can drift between optima and also move quickly with the quantity inside each.
    Only the drift is badly sampled. That slope is noisy where little drift shows, so the plain
    correlation caps it.
    """
    scores = _scores(np.concatenate([quantity[..., None], parameters], -1))

    def covariance(a: np.ndarray, b: np.ndarray, lag: int) -> np.ndarray:
        end = a.shape[1] - lag
        return (a[:, :end] * b[:, lag:] + a[:, lag:] * b[:, :end]).mean((0, 1)) / 2

    y, x, lag = scores[..., :1], scores[..., 1:], min(_LAG, scores.shape[1] // 4)
    lasting, plain = covariance(x, x, lag), np.abs(covariance(y, x, 0))
    return np.where(
        lasting > 0.1, np.minimum(np.abs(covariance(y, x, lag) / lasting), plain), plain
    )


def to_tree(draws: Draws, years: tuple[int, ...]) -> xr.DataTree:
    """The draws in ArviZ's groups, ready to be written as NetCDF."""
    axes = ("chain", "draw")
    posterior: dict[str, Any] = {"parameters": ((*axes, "parameter"), draws.values)}
    for name, values in draws.derived.items():
        name = name.replace("/", ":")  # NetCDF reads a slash as a group
        own = [f"{name}_axis{axis}" for axis in range(values.ndim - 2)]
        posterior[name] = (
            (*axes, *(["year"] if values.shape[2:] == (len(years),) else own)),
            values,
        )
    counts = {axis: np.arange(size) for axis, size in zip(axes, draws.values.shape, strict=False)}
    labels: dict[str, Any] = {**counts, "parameter": list(draws.names), "year": list(years)}
    statistics = {name: (axes, values) for name, values in draws.statistics.items()}
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(posterior, labels), "sample_stats": xr.Dataset(statistics, counts)}
    )


def to_arviz(tree: xr.DataTree) -> Any:
    """An `InferenceData` for ArviZ 0.x; from 1.0 on, ArviZ takes the tree itself."""
    arviz = _arviz()
    if not arviz.__version__.startswith("0."):
        return tree
    return arviz.InferenceData(**{name: node.to_dataset() for name, node in tree.children.items()})
