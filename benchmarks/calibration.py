"""Simulation-based calibration (Talts et al. 2018) of the OFL's posterior.

    python benchmarks/calibration.py [--stocks 200] [--chains 1] [--draws 400]

Each stock has the design of `st-matthew`, with its parameters drawn from the prior that is then
sampled. If the sampler is right, the rank of the true OFL among the draws is uniform.
"""

import argparse
import multiprocessing
import warnings
from functools import partial

import numpy as np
from scipy import stats

import crabjax
from crabjax.model.parameters import Prior

# Deviations are normal. Every other parameter is flat in its stored value, between these bounds.
SDS = {"recruitment_devs": 0.7, "pot_f_devs": 0.5, "trawl_f_devs": 0.5, "fixed_f_devs": 0.5}
BOUNDS = {
    "log_mean_recruitment": (12.8, 14.0),
    "log_first_numbers": (13.5, 15.0),
    "log_mortality_1998": (0.5, 2.0),
    "pot_selectivity_early": (0.2, 1.0),
    "pot_selectivity_late": (0.2, 1.0),
    "nmfs_selectivity": (0.3, 1.0),
    "adfg_selectivity": (0.3, 1.0),
    "adfg_q": (0.002, 0.006),
    "pot_f": (0.1, 0.4),
    "trawl_f": (5e-5, 5e-4),
    "fixed_f": (5e-5, 5e-4),
}


def design():
    """With proper priors, and a likelihood for sizes that the data can be drawn from."""
    model = crabjax.load("st-matthew")
    parameters = dict(model.parameters)
    for name, sd in SDS.items():
        parameters[name] = parameters[name].but(prior=Prior(distribution="normal", mean=0, sd=sd))
    for name, (lower, upper) in BOUNDS.items():
        start = (lower + upper) / 2
        parameters[name] = parameters[name].but(start=start, lower=lower, upper=upper, prior=None)
    sizes = tuple(series.but(likelihood="multinomial") for series in model.size_compositions)
    return model.but(parameters=parameters, size_compositions=sizes, penalties=())


def one_stock(seed, chains, draws):
    warnings.simplefilter("ignore")
    model, rng, truth = design(), np.random.default_rng([seed, 7]), {}
    for name, owner in model.elements().query("phase > 0")[["name", "parameter"]].to_numpy():
        if owner in SDS:
            truth[name] = rng.normal(0, SDS[owner])
        else:
            truth[name] = rng.uniform(*model.parameters[owner].stored(np.array(BOUNDS[owner])))
    true_ofl = crabjax.evaluate(model, truth).reference_points.loc["ofl", "estimate"]
    fit = crabjax.fit(crabjax.simulate(model, truth, seed=seed), progress=False)
    posterior = crabjax.sample(
        fit, chains=chains, draws=draws, search=False, seed=seed, progress=False
    )
    ofl = posterior.draws.derived["ofl"]
    rank = ((ofl < true_ofl).sum() + rng.random()) / (ofl.size + 1)
    diverging = posterior.draws.statistics["diverging"].mean()
    return rank, posterior.abc(0.49).max_abc > true_ofl, fit.converged, diverging


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("stocks", 200), ("chains", 1), ("draws", 400), ("workers", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    work = partial(one_stock, chains=options.chains, draws=options.draws)
    # Workers are replaced now and then, since each keeps every program that it has compiled.
    with multiprocessing.get_context("spawn").Pool(options.workers, maxtasksperchild=50) as pool:
        ranks, over, converged, diverging = np.array(pool.map(work, range(options.stocks), 1)).T
    print(f"{converged.sum():.0f} of {len(ranks)} fits converged; none is left out.")
    tenths = np.histogram(ranks, 10, (0, 1))[0]
    print("Ranks by tenths:", *tenths, f"(chi-square p {stats.chisquare(tenths).pvalue:.3f})")
    print(f"Kolmogorov-Smirnov p against a uniform: {stats.kstest(ranks, 'uniform').pvalue:.2f}")
    print(f"The 0.49 quantile exceeds the truth in {over.mean():.1%}.")
    print(f"{diverging.mean():.3%} of draws diverged.")


if __name__ == "__main__":
    main()
