"""Figures of the biology stay readable at extreme estimates."""

import pandas as pd
import pytest

from crabjax.report.sections.biology import natural_mortality


@pytest.mark.parametrize(
    ("rates", "scale"), [([0.3, 1.4], "linear"), ([0.3, 800], "log"), ([0, 800], "linear")]
)
def test_a_die_off_does_not_flatten_the_other_years(rates, scale):
    table = pd.DataFrame({"crab": "male", "year": [2018, 2019], "rate": rates})
    (axes,) = natural_mortality(table).axes
    low, high = axes.get_ylim()
    assert axes.get_yscale() == scale
    assert low <= min(rates) < max(rates) <= high
