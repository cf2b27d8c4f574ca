"""The engine against a slow and obvious NumPy version of the `tanner-like` stock."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import crabjax
from crabjax.formats.builtin import builtin_models
from crabjax.formats.load import read_parameters
from tests.population.running import evaluate

TRUTH = builtin_models()["tanner-like"].with_name("truth.csv")
SIZE = np.arange(27.0, 183, 5)
YEARS = range(1990, 2025)
WEIGHT = {
    ("male", 0): 0.27e-6 * SIZE**3.022134,
    ("male", 1): 0.27e-6 * SIZE**3.022134,
    ("female", 0): 0.562e-6 * SIZE**2.816928,
    ("female", 1): 0.441e-6 * SIZE**2.898686,
}


def logistic(z50, slope):
    return special.expit(slope * (SIZE - z50))


class Sex:
    """Numbers are [immature, mature] by size. Shell condition changes nothing here."""

    def __init__(self, sex, p, model):
        self.sex, self.p = sex, p
        self.mortality = np.array([[0.21], [p[f"{sex}_mortality"]]])
        self.weight = np.array([WEIGHT[sex, 0], WEIGHT[sex, 1]])
        self.growth, last = np.zeros((32, 32)), 32 if sex == "male" else 22
        for j, size in enumerate(SIZE[:last]):
            grown = p[f"{sex}_size_after_25"] * (size / 25) ** p[f"{sex}_growth_exponent"]
            increment = stats.gamma((grown - size) / p["growth_scale"], scale=p["growth_scale"])
            for k in range(j, min(j + 11, 32)):
                top = np.inf if k == 31 else SIZE[k] + 2.5 - size
                chance = increment.cdf(top) - increment.cdf(SIZE[k] - 2.5 - size)
                self.growth[j, min(k, last - 1)] += chance
            self.growth[j] /= self.growth[j].sum()
        logits, first = model.parameters[f"{sex}_maturing"].start, 7 if sex == "male" else 3
        self.maturing = np.r_[np.zeros(first), special.expit(logits), np.ones(32)][:32]
        density = (SIZE - 24.5) ** 1.86 * np.exp(-(SIZE - 24.5) / 4.01)
        self.recruits = np.r_[density[:4], density[4:].sum(), np.zeros(27)] / density.sum() / 2

    def year(self, numbers, directed, groundfish, recruits):
        """Next year's numbers, mature biomass at mating, and biomass retained and killed."""
        p, male = self.p, self.sex == "male"
        if male:
            captured = directed * logistic(p["directed_z50_male"], p["directed_slope_male"])
        else:
            captured = directed * np.exp(p["directed_log_female_ratio"])
            captured *= logistic(p["directed_z50_female"], 0.18)
        retained = captured * logistic(p["retention_z50"], 0.63) * male
        killed = retained + 0.321 * (captured - retained)
        killed = killed + 0.8 * groundfish * logistic(p["groundfish_z50"], 0.07) + 1e-300
        before = numbers * np.exp(-0.625 * self.mortality)
        after = before * np.exp(-killed)
        dead = ((before - after) * self.weight).sum(0)
        grown = after[0] @ self.growth
        molted = np.array([grown * (1 - self.maturing), after[1] + grown * self.maturing])
        following = molted * np.exp(-0.375 * self.mortality)
        following[0] += recruits * self.recruits
        return following, after[1] @ self.weight[1], dead @ (retained / killed), dead.sum()

    def settled(self, *rates):
        numbers = np.zeros((2, 32))
        for _ in range(200):
            numbers = self.year(numbers, *rates)[0]
        return numbers


@pytest.fixture(scope="module")
def both():
    model, p = crabjax.load("tanner-like"), pd.read_csv(TRUTH, index_col="name")["value"]
    sexes = [Sex(sex, p, model) for sex in ("male", "female")]
    rates = np.exp([[p[f"{name}[{y}]"] for y in YEARS] for name in
                    ("directed_log_f", "groundfish_log_f", "recruitment_devs")]).T  # fmt: skip
    rates[:, 2] *= np.exp(p["log_mean_recruitment"])
    history = []
    for sex in sexes:
        steps = [(sex.settled(0, 0, np.exp(p["log_first_recruitment"])),)]
        for year in rates:
            steps.append(sex.year(steps[-1][0], *year))
        history.append(steps)
    return model, p, sexes, rates, history, evaluate(model, read_parameters(model, TRUTH))


def test_mature_biomass_follows_the_plain_loop(both):
    *_, history, found = both
    for name, steps in zip(("mmb", "mfb"), history, strict=True):
        # Quadrature stands in for the incomplete gamma function, to ten digits.
        assert found.derived[name] == pytest.approx([step[1] for step in steps[1:]], rel=1e-9)


def test_reference_points_are_those_of_a_long_simulation(both):
    _, _, sexes, rates, history, found = both
    bycatch, recruits = rates[-5:, 1].mean(), rates[:-1, 2].mean()

    def mature_males(*fishing):
        return sexes[0].year(sexes[0].settled(*fishing, recruits), *fishing, recruits)[1]

    b35 = 0.35 * mature_males(0, 0)
    f35 = optimize.brentq(lambda f: mature_males(f, bycatch) - b35, 0.1, 10, xtol=1e-12)
    ends = [sex.year(h[-1][0], f35, bycatch, 0) for sex, h in zip(sexes, history, strict=True)]
    assert ends[0][1] > b35
    expected = {"b_msy": b35, "f_ofl": f35, "projected_mmb": ends[0][1]}
    expected |= {"ofl": ends[0][3] + ends[1][3], "ofl_retained": ends[0][2]}
    assert {name: found.derived[name] for name in expected} == pytest.approx(expected, rel=1e-8)


def test_likelihoods_are_the_named_densities(both):
    model, p, _, _, history, found = both
    rows = model.tables["catch"].query("series == 'retained'")
    sd, predicted = np.sqrt(np.log1p(rows["cv"] ** 2)), [step[2] for step in history[0][1:]]
    density = stats.norm.logpdf(np.log(rows["value"]), np.log(predicted), sd)
    expected = -(density + 0.5 * np.log(2 * np.pi)).sum()
    assert found.components["catch/retained"] == pytest.approx(expected, abs=1e-6)

    rows = model.tables["increments"].query("series == 'male'")
    mean = p["male_size_after_25"] * (rows["size"] / 25) ** p["male_growth_exponent"] - rows["size"]
    density = stats.gamma.logpdf(rows["increment"], mean / 0.61, scale=0.61)
    assert found.components["increments/male"] == pytest.approx(-density.sum(), abs=1e-9)

    expected = 0.0
    for year, rows in (
        model.tables["size_compositions"].query("series == 'survey_male'").groupby("year")
    ):
        seen = history[0][year - 1990][0].sum(0) * logistic(44.5, 0.054)
        shares = (seen / seen.sum())[np.searchsorted(SIZE, rows["size"])]
        observed = rows["value"] / rows["value"].sum()
        expected += 100 * (observed * np.log((observed + 1e-8) / (shares + 1e-8))).sum()
    assert found.components["size_compositions/survey_male"] == pytest.approx(expected, abs=1e-6)
