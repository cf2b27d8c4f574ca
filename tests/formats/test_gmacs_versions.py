"""Telling a folder's version of GMACS, and reading the options of each."""

import numpy as np
import pytest
from scipy import special, stats

import crabjax
from crabjax.errors import InputError, InputWarning
from crabjax.formats.gmacs.versions import VERSIONS, release_number
from crabjax.formats.load import load_model
from crabjax.population.problem import build_engine, build_scope
from tests.formats import invented
from tests.formats.files import assert_same_problem, copy_of, edit_values
from tests.population.running import evaluate, once

pytestmark = pytest.mark.filterwarnings("ignore:.*has not been checked")

EDGES = np.arange(80.0, 156, 15)
SIZE = EDGES[:-1] + 7.5


def loaded(files, folder, **options):
    return crabjax.load(files.write(folder / "model"), **options)


def state_of(model, read):
    scope = build_scope(model)
    engine, data, _ = build_engine(scope)
    return once(lambda x: read(engine, engine.state(x, data)), scope.parameters.start)


def test_releases_sort_by_date():
    releases = (
        "2019 2.01.E 2.01.L 2.01.L04 2.01.M 2.01.M.02 2.01.M.10 2.10.01 2.20.35 2.20.35b 3.00"
    )
    assert sorted(set(releases.split()), key=release_number) == releases.split()
    assert [v.name for v in VERSIONS if v.covers("2.01.L04")] == ["2.01.L"]
    assert all(version.covers(version.name) for version in VERSIONS)


@pytest.mark.parametrize(
    ("files", "version", "others"),
    [
        (invented.v2_01_m_10, "2.10.01", ["2.01.M.10"]),
        (invented.v2_20_14, "2.20.14", []),
        (invented.v2_20_17, "2.20.25", ["2.20.16", "2.20.19", "2.20.20", "2.20.22"]),
        (invented.v2_20_31, "2.20.31", ["2.20.29"]),
        (invented.v2_20_33, "2.20.33", []),
        (invented.v2_20_34, "2.20.34", ["2.20.35"]),
        (invented.v2_20_37, "2.20.37", ["2.20.36", "2.20.38", "2.20.39"]),
        (invented.v2_20_41, "2.20.41", []),
    ],
)
def test_the_layout_leaves_some_versions_possible(tmp_path, files, version, others):
    origin = loaded(files(), tmp_path).origin
    assert origin.version == version
    assert sorted(origin.possible) == sorted([version, *others])
    assert origin.evidence == ("assumption" if others else "grammar")


@pytest.mark.parametrize("files", [invented.v2_20_14, invented.v2_20_17, invented.v2_20_31])
def test_layouts_that_calculate_alike_give_one_problem(tmp_path, files):
    assert_same_problem(loaded(files(), tmp_path), crabjax.load(invented.SOURCE))


# At the control file's values, by GMACS 2.01.M.10 and 2.20.17. Later versions calculate as that.
@pytest.mark.parametrize(
    ("files", "objective"),
    [
        (invented.v2_01_m_10, 529.938983346418),
        (invented.v2_20_17, 529.906036664626),
        (invented.v2_20_41, 529.906036664626),
    ],
)
def test_a_layout_gives_its_programs_objective(tmp_path, files, objective):
    assert evaluate(loaded(files(), tmp_path)).objective == pytest.approx(objective, abs=1e-5)


# Likewise, by GMACS 2.20.32b.
OBJECTIVES = {
    "link on growth": 530.413933021128,
    "link on molting": 559.747850120146,
    "link on selectivity": 534.871785548794,
    "link on M": 522.864826306806,
    "link on q": 532.873843580556,
    "link on an extra CV": 523.835989401525,
    "link on recruitment": 936.161253555042,
    "block on recruitment": 1033.03884623731,
    "fixed on a bound": 528.47176927409,
    "start outside its bounds": 578.168687181826,
    "three years peeled": 293.64668684979,
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*not inside its bounds")
@pytest.mark.parametrize("name", invented.OPTIONS)
def test_an_option_gives_its_programs_objective_and_survives_conversion(tmp_path, name):
    model = loaded(invented.OPTIONS[name](), tmp_path)
    assert evaluate(model).objective == pytest.approx(OBJECTIVES[name], abs=1e-5)
    assert_same_problem(crabjax.load(crabjax.convert(model, tmp_path / "converted")), model)


def test_a_value_that_admb_would_replace_is_named(tmp_path):
    with pytest.warns(
        InputWarning, match=r"ctl, line \d+: Survey selectivity width is fixed at 1,"
    ):
        model = loaded(invented.OPTIONS["fixed on a bound"](), tmp_path)
    assert model.parameters["Survey_selectivity_width"].start == pytest.approx(30**0.5)


def test_a_stamp_outranks_a_comment_and_the_option_outranks_both(tmp_path):
    files = invented.v2_20_17().edit("ctl", "0  # block", "## GMACS Version 2.20.18\n0  # block")

    def told(**options):
        origin = loaded(files, tmp_path, **options).origin
        return origin.version, origin.evidence

    assert told() == ("2.20.18", "comment")
    (tmp_path / "model" / "GMACSALL.OUT").write_text("## GMACS Verison 2.20.15; Compiled\n")
    assert told() == ("2.20.15", "stamp")
    assert told(program_version="2.20.23") == ("2.20.23", "option")
    # This one cannot have read these files, so it is left from another run.
    (tmp_path / "model" / "GMACSALL.OUT").write_text("## GMACS Version 2.01.M.10\n")
    assert told() == ("2.20.18", "comment")


def test_unchecked_arithmetic_is_warned_of_and_noted(tmp_path):
    with pytest.warns(InputWarning, match="2.20.41 has not been checked"):
        model = loaded(invented.v2_20_41(), tmp_path)
    converted = crabjax.load(crabjax.convert(model, tmp_path / "converted"))
    assert "2.20.41 has not been checked" in converted.notes[0]
    assert converted.origin.version == "2.20.41"


@pytest.mark.parametrize(
    ("version", "message"),
    [
        ("3.00", "GMACS 3.00 is not supported"),
        ("2.20.06", "GMACS 2.20.06 is not supported"),
        ("newest", "is not a version"),
        ("2.20.14", r"invented.dat, line \d+ .* read as GMACS 2.20.14, as asked"),
    ],
)
def test_a_version_that_cannot_apply_is_refused(version, message):
    with pytest.raises(InputError, match=message):
        crabjax.load(invented.SOURCE, program_version=version)


def test_version_3_is_refused_by_name(tmp_path):
    files = invented.v2_20_34()
    files["run"] = "Stock invented.dat invented.ctl invented.prj\n2006 2019 4 1 1 1 5 9999"
    with pytest.raises(InputError, match=r"gmacs.dat, line 2: these files are of GMACS 3.00"):
        loaded(files, tmp_path)


@pytest.mark.parametrize("files", [invented.v2_01_m_10, invented.v2_20_17, invented.v2_20_41])
@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("dat", "2012 1 3 1 0 ", "2012 1 7 1 0 ", "a row's fleet is 7"),
        ("prj", "0.35 3", "0.35 5", "the tier is 5"),
        ("ctl", "0.01 0 3 50", "0.01 0 3 5O", "but found '5O'"),
        (
            "ctl",
            "1 0 1 200",
            "1 2 1 200",
            "the stock-recruit switch",
        ),
    ],
)
def test_a_slip_is_found_whatever_the_version(tmp_path, files, file, old, new, cause):
    edited = files()
    line = edited[file][: edited[file].index(old)].count("\n") + 1
    with pytest.raises(InputError, match=rf"invented.{file}, line {line} .*{cause}"):
        loaded(edited.edit(file, old, new), tmp_path)


def test_a_main_file_under_another_name_is_found(tmp_path):
    folder = invented.v2_20_33().write(tmp_path)
    (folder / "gmacs.dat").rename(folder / "gmacs_run_1.dat")
    assert crabjax.load(folder).name == "Invented king crab"


def test_effort_gives_the_rate_in_years_without_a_catch(tmp_path):
    model = loaded(invented.in_words(invented.v2_20_37()), tmp_path)
    assert model.labels_of(model.parameters["Trawl_F_devs"]) == tuple(range(2009, 2019))
    rates = state_of(model, lambda engine, state: state.values(engine.rates["Trawl"][1]))
    effort = np.array(list(invented.TRAWL_EFFORT.values()))
    # The seven flagged years each have the starting F of 0.01.
    assert rates.ravel()[:4] == pytest.approx([*(0.07 / effort[6:].sum() * effort[:3]), 0.01])
    assert model.tables["catch"].query("use == 0")["year"].tolist() == [2006, 2007, 2008]


@pytest.mark.parametrize(("kind", "size"), [(1, "after"), (2, "before")])
def test_a_terminal_molt_and_its_ogives_follow_a_plain_loop(tmp_path, kind, size):
    files = invented.with_terminal_molt(invented.v2_20_37(), kind)
    rows = "2010 1 3 1 1 0 1 40 0.1 0\n2010 1 3 1 1 0 2 25 0.7 0"
    model = loaded(
        files.edit("dat", "0  # ogives", f"1 BINOMIAL 2 2 80 110 155 2\n{rows}"), tmp_path
    )
    numbers, growth, curve = state_of(
        model,
        lambda engine, state: (
            (state.numbers[3][3, 0], state.numbers[0][4, 0], state.years.survival[3][3]),
            state.growth[0, 0],
            state.curves(engine.gear["Survey"].selectivity[0, 0, 0, 0]),
        ),
    )
    before, after, survival = numbers
    molting, maturing = (before[0] * survival.ravel()[0]).sum(0), np.array(invented.MATURING)
    matured = (molting * maturing) @ growth if size == "before" else (molting @ growth) * maturing
    assert after[1, 0] == pytest.approx(matured)

    seen = after[:, 0] * curve
    predicted = np.array([seen[1, part].sum() / seen[:, part].sum() for part in np.s_[:2, 2:]])
    observed = np.array([0.1, 0.7])
    terms = special.rel_entr(observed, predicted) + special.rel_entr(1 - observed, 1 - predicted)
    assert evaluate(model).components["maturity/1/Survey"] == pytest.approx(2 * terms @ [40, 25])


@pytest.mark.parametrize("beyond", ["dropped", "gathered"])
def test_growth_cut_at_its_reach(beyond):
    model = crabjax.load(invented.SOURCE)
    cut = model.but(growth=[model.growth[0].but(reach=2, beyond_reach=beyond)])
    growth = state_of(cut, lambda _, state: state.growth[0, 0])
    stay, step = stats.gamma.cdf([7.5, 22.5], (16 - 0.01 * SIZE[0]) / 0.7, scale=0.7)
    expected = stay / step if beyond == "dropped" else stay
    assert growth[0] == pytest.approx([expected, 1 - expected, 0, 0, 0], rel=1e-9)


def test_curve_15_has_its_last_two_parameters_as_written(tmp_path):
    rows = "".join(f"{p} 0.001 200 -1 0 0 -2 {invented.CHANGES}\n" for p in (12, 100, 20, 0.4, 150))
    files = invented.v2_20_37().edit("ctl", "2 2 2\n", "2 15 2\n").edit("ctl", "1 1 1\n", "1 0 1\n")
    with pytest.warns(InputWarning, match="plateau share and limit"):
        model = loaded(files.sub("ctl", r"^110 60 150 .*\n.*\n", rows), tmp_path)
    rising, falling = special.expit(5 * (SIZE - 100)), special.expit(5 * (SIZE - 120))
    up, down = np.exp(-0.5 * ((SIZE - 100) / 12) ** 2), np.exp(-0.5 * ((SIZE - 120) / 20) ** 2)
    found = state_of(model, lambda e, state: state.curves(e.gear["Trawl"].selectivity[0, 0, 0, 0]))
    assert found == pytest.approx(((1 - rising) * up + rising) * (falling * down + 1 - falling))
    assert model.parameters["Trawl_selectivity_plateau_limit"].scale == "linear"


@pytest.mark.long
def test_season_type_3_has_the_models_own_catch_equation(tmp_path):
    files = invented.v2_20_37().edit("dat", "1 1 1 1  # season", "1 3 1 1  # season")
    model = loaded(files, tmp_path)
    assert model.origin.possible == ("2.20.38", "2.20.39")
    usual = crabjax.load(invented.SOURCE)
    unswapped = usual.but(conventions=("idle_fleet_left_out",))
    assert evaluate(model).derived["ofl"] == pytest.approx(evaluate(unswapped).derived["ofl"])


def test_an_open_block_reaches_the_last_survey_from_2_20_39(tmp_path):
    files = invented.v2_20_37().edit("ctl", "0  # block groups", "1 1 2015 0")
    files.edit("ctl", "0 1 1 0 0 0", "0 1 1 0 1 0").edit(
        "ctl", "1 1 0.1 3\n", "1 1 0.1 3\n" + "1 0.2 2 0 0 1 3\n"
    )
    for version, years in (("2.20.38", "2015:2019"), ("2.20.39", "2015:")):
        assert years in loaded(files, tmp_path, program_version=version).indices[0].catchability


@pytest.mark.long
def test_a_negative_lambda_counts_both_sexes(reference, tmp_path):
    folder = copy_of(reference / "gmacs" / "BBRKC" / "inputs", tmp_path / "model")
    males = evaluate(load_model(folder)).derived
    edit_values(folder / "bbrkc_25f.ctl", "2 2 0.5 3 1 1", "2 2 0.5 3 1 -1")
    with pytest.warns(InputWarning, match="weight males by -1 and females by 2"):
        both = evaluate(load_model(folder)).derived
    assert both["mmb"] == pytest.approx(males["mmb"] + males["mfb"])
