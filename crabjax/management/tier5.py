"""An OFL that is an average catch, and its bootstrap."""

from collections.abc import Mapping

import numpy as np

from crabjax.errors import require_count

MOST_REPLICATES = 1_000_000

Components = Mapping[str, np.ndarray]
"""Each source's catch mortality, in the years over which it is averaged."""


def average_catch(components: Components) -> float:
    return float(sum(catch.mean() for catch in components.values()))


def bootstrap(
    components: Components, *, together: bool, replicates: int = 10_000, seed: int = 0
) -> np.ndarray:
    """OFLs from years drawn with replacement: for all components `together`, or each apart."""
    require_count("replicates", replicates, 2, MOST_REPLICATES)
    rng = np.random.default_rng(seed)
    series = [np.sum(list(components.values()), axis=0)] if together else list(components.values())
    ofl = np.zeros(replicates)
    for catch in series:
        for _ in catch:
            ofl += rng.choice(catch, replicates) / len(catch)
    return ofl


def cv_of_mean(components: Components) -> float:
    """From the sample SD of the annual totals. The components must share their years."""
    totals = np.sum(list(components.values()), axis=0)
    if len(totals) < 2 or not totals.any():
        return float("nan")
    return float(totals.std(ddof=1) / np.sqrt(len(totals)) / totals.mean())
