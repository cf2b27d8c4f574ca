"""Growth matrices against SciPy's gamma distribution, down to the smallest grids."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from crabjax.population.indexing.formulas import Program
from crabjax.population.indexing.growth import GrowthMatrices
from crabjax.population.problem import build_scope
from tests.population.running import once
from tests.population.small import small_model

SCALE = 1.5


@pytest.mark.parametrize(
    ("edges", "reach"),
    list(product([[50, 60, 70], [50, 60, 70, 80], [50, 55, 62, 70, 80, 85, 100]], [1, 2, 3, None])),
)
def test_a_gamma_increment_is_shared_among_the_bins_in_reach(edges, reach):
    n_bins = len(edges) - 1
    growth = {"form": "linear", "intercept": 4, "slope": 0.1, "scale": SCALE, "reach": reach}
    initial = {"form": "given", "numbers": {"numbers": 10.0}}
    scope = build_scope(small_model(size_edges=edges, growth=growth, initial=initial))
    matrices, expected = GrowthMatrices(scope), np.zeros((n_bins, n_bins))
    program = Program(scope.tape)
    found = once(lambda x: matrices(program(x, 1, 2003)), scope.parameters.start)[0, 0]

    tops = np.array([*edges[1:-1], np.inf])
    for j in range(n_bins):
        size, ends = (edges[j] + edges[j + 1]) / 2, slice(j, j + (reach or n_bins))
        below = stats.gamma.cdf(tops[ends] - size, (4 + 0.1 * size) / SCALE, scale=SCALE)
        expected[j, ends] = np.diff(below, prepend=0) / below[-1]
    assert found == pytest.approx(expected, abs=1e-9)
