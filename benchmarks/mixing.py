"""How often the checks of the draws err, on chains whose effective sample size is known.

    python benchmarks/mixing.py [REPLICATES]

The OFL is white noise plus some share of slow drifts, each an AR(1) chain that is also a parameter.
"""

import sys

import numpy as np
from scipy.signal import lfilter

from crabjax.inference.sampling import diagnostics
from crabjax.inference.sampling.draws import Draws

CHAINS, DRAWS, SLOW_ESS = 4, 1000, 20


def chains(rng, drifts, copies, true_ess):
    """`copies` parameters follow each of the independent `drifts`."""
    size = CHAINS * DRAWS
    rho = (size / SLOW_ESS - 1) / (size / SLOW_ESS + 1)
    steps = rng.standard_normal((CHAINS, DRAWS, drifts)) * np.sqrt(1 - rho**2)
    steps[:, 0] /= np.sqrt(1 - rho**2)
    slow = lfilter([1], [1, -rho], steps, axis=1)
    # 1 / ESS = share / SLOW_ESS + (1 - share) / size
    share = (1 / true_ess - 1 / size) / (1 / SLOW_ESS - 1 / size)
    noise = rng.standard_normal((CHAINS, DRAWS))
    ofl = np.sqrt(share / drifts) * slow.sum(-1) + np.sqrt(1 - share) * noise
    values = np.repeat(slow, copies, -1) + 0.3 * rng.standard_normal(
        (CHAINS, DRAWS, drifts * copies)
    )
    names = tuple(map(str, range(values.shape[-1])))
    statistics = {"diverging": noise > np.inf, "n_steps": np.ones(noise.shape)}
    return Draws(names, values, np.arange(len(names)), {"ofl": ofl}, statistics)


def passes(draws):
    parameters = diagnostics.summarise(
        dict(zip(draws.names, np.moveaxis(draws.values, -1, 0), strict=True))
    )
    checks = diagnostics.judge(draws, parameters, diagnostics.summarise(draws.derived))
    return all(check.passed for check in checks)


def main(replicates):
    rng, sizes = np.random.default_rng(0), (100, 200, 400, 800, 4000)
    print("The share that pass, by the OFL's true ESS:", *sizes)
    for drifts, copies in ((1, 1), (1, 30), (10, 1), (30, 1), (30, 3)):
        shares = [
            np.mean([passes(chains(rng, drifts, copies, ess)) for _ in range(replicates)])
            for ess in sizes
        ]
        print(f"{drifts} drifts, {drifts * copies} parameters:", *(f"{one:.2f}" for one in shares))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
