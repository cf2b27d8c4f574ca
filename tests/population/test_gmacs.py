"""The engine against GMACS's own results, at fixed parameters."""

import json
from collections import Counter

import pandas as pd
import pytest

from crabjax.formats.load import load_model, read_parameters
from tests.population.running import evaluate

LONG = [pytest.param(stock, marks=pytest.mark.long) for stock in ("BBRKC", "AIGKC_EAG", "TANNER")]


def their_components(table):
    """Under our names. Priors are named by their place in the parameter file."""
    totals = Counter()
    for group, number, label, value in table[["group", "number", "label", "value"]].to_numpy():
        if group in ("catch", "index", "size_composition"):
            totals[f"{group}/{number}"] += value
        elif group == "initial_size_structure":
            totals[group] += value
        else:
            totals[f"{group}/{label}".replace(" ", "_")] += value
    return totals


def our_components(model, components):
    original, totals = model.elements().set_index("name")["original"], Counter()
    for term, value in components.items():
        group, _, rest = term.partition("/")
        if group in ("catch", "index", "size_composition"):
            term = f"{group}/{rest.partition('/')[0]}"
        totals[f"prior/{original[rest]}" if group == "prior" else term] += value
    return totals


@pytest.mark.parametrize("stock", ["SMBKC", "SNOW", "NSRKC", *LONG])
def test_a_stock_matches(reference, stock):
    folder = reference / "gmacs" / stock
    model = load_model(folder / "inputs")
    found = evaluate(model, read_parameters(model, folder / "inputs" / "gmacs.par"))
    expected = json.loads((folder / "expected" / "summary.json").read_text())

    ours = our_components(model, found.components)
    theirs = their_components(pd.read_csv(folder / "expected" / "components.csv"))
    for name in {*ours, *theirs}:
        assert ours[name] == pytest.approx(theirs[name], abs=1e-5), name
    assert found.objective == pytest.approx(expected["objective"], abs=1e-5)
    assert len(found.gradient) == expected["n_parameters"]

    series = pd.read_csv(folder / "expected" / "timeseries.csv")
    assert found.derived["mmb"] == pytest.approx(series["mmb"].to_numpy(), rel=1e-6, abs=1e-30)
    for name in ("b_msy", "f_msy"):
        assert found.derived[name] == pytest.approx(expected[name], rel=1e-6), name
    # On the slope of the control rule, GMACS stops iterating before it has converged.
    tolerance = 1e-4 if expected["f_ofl"] < expected["f_msy"] else 1e-6
    expected["projected_mmb"] = expected["mmb"]
    for name in ("projected_mmb", "f_ofl", "ofl", "ofl_retained"):
        assert found.derived[name] == pytest.approx(expected[name], rel=tolerance), name


def test_a_consistent_catch_equation_raises_the_snow_crab_ofl(reference):
    folder = reference / "gmacs" / "SNOW"
    model = load_model(folder / "inputs")
    found = evaluate(model.corrected(), read_parameters(model, folder / "inputs" / "gmacs.par"))
    summary = json.loads((folder / "expected" / "summary.json").read_text())
    expected = summary["not_from_the_program"]["ofl_with_consistent_catch_equation"]
    assert found.derived["ofl"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.long
def test_correcting_puts_an_idle_fleet_into_f35(reference):
    folder = reference / "gmacs" / "TANNER"
    model = load_model(folder / "inputs")
    found = evaluate(model.corrected(), read_parameters(model, folder / "inputs" / "gmacs.par"))
    expected = json.loads((folder / "expected" / "summary.json").read_text())
    assert "idle_fleet_left_out" in model.faults()
    # More bycatch leaves the same target, and less of the way there to the directed fishery.
    assert found.derived["b_msy"] == pytest.approx(expected["b_msy"], rel=1e-6)
    assert 0.98 < found.derived["f_msy"] / expected["f_msy"] < 0.999
