"""TCSAM02 files: bad input, and options that no reference variant uses."""

import numpy as np
import pytest
from scipy import stats

import crabjax
from crabjax import InputError
from crabjax.errors import InputWarning
from crabjax.formats.load import read_parameters
from crabjax.formats.tcsam02.options import rebinned
from crabjax.formats.tcsam02.priors import density_settings
from crabjax.population.problem import build_problem
from tests.formats.files import edit, model_files
from tests.population.running import once
from tests.population.small import small_model

INFO, RETAINED = "MPI.2025.22_03d5d.dat", "Data.2025.Fishery.TCF.inp"
OPTIONS = "MOs.2025.22_03d5.inp"


@pytest.fixture
def folder(request, tmp_path):
    return model_files(request, "tcsam02", tmp_path / "model")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("MCI.2025.22_03d5d.inp", "MOs.2025", "MOs.2026", "'MOs.2026.22_03d5.inp' is missing"),
        ("MOs.2025.22_03d5.inp", "2024.08.07", "2021.09.27", "reads 2024.08.07 and 2023.03.07"),
        (INFO, "0.496585303791", "0,496585303791", "a number, but found '0,496585303791'"),
        (INFO, "6.86171167455", "16.8", "outside its bounds"),
        (INFO, "dblnormal4a ", "dblnormal5 ", "not one of TCSAM02's curves"),
    ],
)
def test_a_mistake_is_named_with_its_line(folder, name, old, new, message):
    lines = (folder / name).read_bytes().decode("latin-1").split("\n")
    number = next(n for n, line in enumerate(lines) if old in line.partition("#")[0])
    lines[number] = lines[number].replace(old, new)
    (folder / name).write_bytes("\n".join(lines).encode("latin-1"))
    with pytest.raises(InputError, match=rf"{name}, line {number + 1}\b.*{message}"):
        crabjax.load(folder)


@pytest.mark.parametrize(("name", "share"), [(RETAINED, 0.5), (INFO, 0.9), (OPTIONS, 0.95)])
def test_a_truncated_file_is_named(folder, name, share):
    lines = (folder / name).read_bytes().split(b"\n")
    (folder / name).write_bytes(b"\n".join(lines[: int(share * len(lines))]))
    with pytest.raises(InputError, match=rf"{name}, line \d+.*cut short"):
        crabjax.load(folder)


def test_a_row_that_a_count_leaves_out_is_not_lost_in_silence(folder):
    file = folder / "Data.2025.Fishery.SCF.inp"
    file.write_bytes(file.read_bytes() + b"\n2025 81000\n")
    last = file.read_bytes().count(b"\n")
    with pytest.warns(InputWarning, match=f"line {last}: .*a count above may be too low"):
        crabjax.load(folder)


def test_parameter_files(folder, reference):
    model, par = crabjax.load(folder), folder / "tcsam02.best.par"
    binary = reference / "tcsam02" / "tanner-2025" / "TCSAM02_InputFiles.zip" / "tcsam02.best.bar"
    # The text has twelve digits.
    assert read_parameters(model, binary) == pytest.approx(read_parameters(model, par), rel=1e-11)
    line = edit(par, "# pRa[1]:", "# pLnR[3]:\n5\n# pRa[1]:")
    with pytest.raises(InputError, match=f"735 values, but this model has 734.*Line {line} has"):
        read_parameters(model, par)


def test_empirical_curves_are_rebinned():
    model_edges = np.array([20.0, 30, 40, 50])
    finer = rebinned(np.arange(1.0, 6), np.array([20.0, 25, 30, 35, 40, 55]), model_edges)
    assert finer.tolist() == [1.5, 3.5, 0]
    assert rebinned(np.array([7.0, 9]), np.array([0.0, 35, 60]), model_edges).tolist() == [7, 0, 9]


def test_prior_types_have_the_programs_meaning():
    x, log_sd = 1.7, np.sqrt(np.log(1.25))
    expected = {
        "expnormal": stats.norm(2, 0.5).logpdf(np.exp(x)),
        "logscale_normal": stats.norm(np.log(2), log_sd).logpdf(np.log(x)),
        "lognormal": stats.lognorm(log_sd, scale=2).logpdf(x),
        "chisquare": stats.chi2(2).logpdf(x),
        "scaledCV_invchisquare": stats.invgamma(1, scale=log_sd**2).logpdf(np.log1p(x**2)),
        # These two lack the Jacobian of 1/x, and the next has the wrong sign on its constant.
        "invgamma": stats.gamma(2, scale=0.5).logpdf(1 / x),
        "invchisquare": stats.chi2(2).logpdf(1 / x),
        "exponential": -np.log(2) - 2 * x,
    }
    parameters = {k: {"start": x, "prior": density_settings(k, 2.0, 0.5)} for k in expected}
    model = small_model(parameters={"f": 0.3, **parameters}, conventions=["misstated_priors"])
    problem = build_problem(model)
    terms = dict(
        zip(
            problem.term_names,
            once(problem.terms, problem.parameters.start, problem.data),
            strict=True,
        )
    )
    assert {k: -terms[f"prior/{k}"] for k in expected} == pytest.approx(expected, rel=1e-12)
