"""St Matthew with one more parameter, a switch that has two optima."""

import json

import numpy as np
import pandas as pd
import pytest

import crabjax
from crabjax.model.parameters import Parameter, Penalty, Prior

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@pytest.fixture(scope="module")
def model():
    """The switch enters only its own penalty and prior, so quadrature gives its posterior."""
    base = crabjax.load("st-matthew")
    prior = Prior(distribution="normal", mean=0.5, sd=1)
    switch = Parameter(start=-1, lower=-3, upper=3, prior=prior)
    wells = Penalty(name="wells", of="switch * switch - 1", distribution="normal", mean=0, sd=0.15)
    return base.but(
        parameters={**base.parameters, "switch": switch}, penalties=(*base.penalties, wells)
    )


GRID = np.linspace(-3, 3, 600_001)
HEIGHT = ((GRID**2 - 1) / 0.15) ** 2 / 2 + (GRID - 0.5) ** 2 / 2


def test_a_search_ends_in_the_better_optimum_and_accounts_for_both(model, tmp_path):
    fit = crabjax.fit(model, search=True, starts=4, out=tmp_path, progress=False)
    summary = json.loads((tmp_path / "fit" / "summary.json").read_text())
    best, other = summary["optima"][:2]  # the stock has a lesser optimum of its own too

    assert fit.trusted and fit.parameters["switch"] == pytest.approx(
        GRID[HEIGHT.argmin()], abs=1e-4
    )
    assert summary["objective"] == pytest.approx(best["objective"], abs=1e-8)
    assert summary["search"]["first_objective"] == pytest.approx(other["objective"], abs=1e-8)
    gap = HEIGHT[GRID < 0].min() - HEIGHT.min()
    assert other["objective"] - best["objective"] == pytest.approx(gap, abs=1e-6)
    assert other["barrier"] == pytest.approx(HEIGHT[abs(GRID) < 0.5].max() - HEIGHT.min(), abs=0.05)
    apart = pd.read_csv(tmp_path / "fit" / "optima_differences.csv").query("optimum == 2")
    assert apart["name"].tolist() == ["switch"]
    assert "prior/switch" in set(
        pd.read_csv(tmp_path / "fit" / "optima_components.csv")["component"]
    )

    # Peels start where the fit did, in the lesser optimum.
    peels = crabjax.retro(fit, 1, progress=False)
    assert peels.peels["changed_optimum"].all()
    assert any("Peel 1: It changed optimum" in check.finding for check in peels.checks)


@pytest.mark.exhaustive
def test_the_draws_from_a_fit_in_the_lesser_optimum_weigh_both(model):
    posterior = crabjax.sample(crabjax.fit(model, progress=False), progress=False)
    exact = np.exp(-HEIGHT[GRID > 0]).sum() / np.exp(-HEIGHT).sum()
    error = np.sqrt(exact * (1 - exact) / posterior.estimates.loc["switch", "ess_bulk"])

    assert posterior.trusted and posterior.estimates["ess_bulk"].min() >= 200
    above = posterior.draws.values[..., posterior.draws.names.index("switch")] > 0
    assert above.mean() == pytest.approx(exact, abs=4 * error)
    assert above[posterior.nearest == 1].all() and not above[posterior.nearest == 2].any()
    assert posterior.optima["share"].sum() == pytest.approx(1)
    assert [check.warning for check in posterior.checks if check.name == "better_optimum"] == [True]
