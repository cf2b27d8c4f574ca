"""All three formats, as people save them and as they damage them."""

import codecs
import random
import re
import warnings
import zipfile

import pytest

import crabjax
from crabjax import InputError
from crabjax.formats import bundle
from crabjax.population.problem import build_problem
from tests.formats.files import assert_same_problem, edit, model_files

FORMS = ["native", "gmacs", "tcsam02"]
DAMAGE = [
    "",
    "0",
    "-1",
    "2",
    "999",
    "1e308",
    "nan",
    "0.5",
    "x",
    "[",
    '"',
    "1,5",
    "ALL",
    "99999999999",
]


def as_on_windows(content, name):
    text = content.decode("utf-8", "replace").replace("\r", "").rstrip("\n")
    if not name.endswith((".csv", ".toml")):
        text = re.sub(r"(?m)^([^#\n]*)", lambda values: values[1].replace(" ", "\t"), text)
    return codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode()


def in_latin_1(content, name):
    text = content.decode("utf-8", "replace").encode("ascii", "replace")
    if name.endswith(".csv"):
        return b"Relev\xe9 de 2020\n\n" + text.replace(b",", b";").replace(b".", b",")
    return b"# r\xe9vis\xe9 \x85 1 2 3\n" + text


@pytest.mark.parametrize("save", [as_on_windows, in_latin_1])
@pytest.mark.parametrize("form", FORMS)
def test_a_model_survives_how_it_is_saved(request, form, save, tmp_path):
    folder = model_files(request, form, tmp_path / "model")
    clean = crabjax.load(folder)
    for file in list(folder.iterdir()):
        file.with_name(file.name.swapcase()).write_bytes(save(file.read_bytes(), file.name))
        file.unlink()
    assert_same_problem(crabjax.load(folder), clean)


@pytest.mark.parametrize(
    ("form", "naming", "name", "new"),
    [
        ("native", "model.toml", "catch.csv", None),
        ("gmacs", "gmacs.dat", "sm24.ctl", "Parts\\SM24.ctl"),
        (
            "tcsam02",
            "Datasets.2025.22_03d5.inp",
            "Data.2025.BioInfo.inp",
            ".\\Parts\\DATA.2025.BioInfo.inp",
        ),
    ],
)
def test_a_zip_with_folders_and_windows_separators(request, form, naming, name, new, tmp_path):
    folder = model_files(request, form, tmp_path / "model")
    clean = crabjax.load(folder)
    if new is None:
        edit(folder / naming, "[blocks]", "[tables]\ncatch = 'Parts\\Catch.csv'\n[blocks]")
    else:
        edit(folder / naming, name, new)
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, f"run/{'parts/' * (file.name == name)}{file.name}")
    assert_same_problem(crabjax.load(tmp_path / "model.zip"), clean)


def damaged(text, rng):
    """Delete, repeat or replace one value."""
    values = re.sub(r"#.*", lambda comment: " " * len(comment[0]), text)
    tokens = list(re.finditer(r"[^\s,=]+", values))
    # Settings come first in a file, and matter more than its thousandth count.
    token = rng.choice(tokens[: rng.choice([40, 400, len(tokens)])])
    new = rng.choice([*DAMAGE, "", "", *[f"{token[0]} {token[0]}"] * 3])
    return text[: token.start()] + new + text[token.end() :]


@pytest.mark.parametrize(("form", "trials"), [("native", 60), ("gmacs", 80), ("tcsam02", 25)])
def test_damage_gives_a_model_or_an_error_that_names_a_file(request, form, trials, tmp_path):
    folder, rng, refused = model_files(request, form, tmp_path / "model"), random.Random(1), 0
    files = sorted(file for file in folder.iterdir() if file.suffix != ".par")
    files += [file for file in files if re.search(r"toml|ctl|^M", file.name)] * 3
    for _ in range(trials):
        file = rng.choice(files)
        original = file.read_bytes()
        file.write_bytes(damaged(original.decode("latin-1"), rng).encode("latin-1"))
        try:
            with warnings.catch_warnings(action="ignore"):
                model = crabjax.load(folder)
        except InputError as error:
            assert str(folder) in str(error)
            refused += 1
        else:
            try:
                build_problem(model)
            except InputError as error:
                assert model.name in str(error)
        file.write_bytes(original)
    assert trials / 3 < refused < trials


@pytest.mark.parametrize(
    ("form", "name", "old", "new", "message"),
    [
        ("native", "model.toml", "size_edges = [", "first_year = 1\nsize_edges = [", "2019 years"),
        ("native", "model.toml", "[90, 105, 120, 135]", "{from = 0, to = 1e9, by = 1}", "1 to 400"),
        ("tcsam02", "MCI.2025.22_03d5d.inp", "1948", "948", "1077 years"),
        ("tcsam02", "MCI.2025.22_03d5d.inp", "184.5", "1e12", "limits are 2 and 400"),
    ],
)
def test_a_model_past_the_limits_is_refused(request, form, name, old, new, message, tmp_path):
    folder = model_files(request, form, tmp_path / "model")
    edit(folder / name, old, new)
    with pytest.raises(InputError, match=message):
        crabjax.load(folder)


def test_too_many_fleets_are_refused(request, tmp_path):
    folder = model_files(request, "native", tmp_path / "model")
    edit(
        folder / "model.toml", "[catch]", "".join(f"[fleets.f{k}]\n" for k in range(50)) + "[catch]"
    )
    with pytest.raises(InputError, match="at most 50"):
        crabjax.load(folder)


def test_large_files_and_zips_are_refused(request, tmp_path):
    folder = model_files(request, "native", tmp_path / "model")
    with (folder / "catch.csv").open("ab") as file:
        file.truncate(bundle.LARGEST_FILE + 1)
    with pytest.raises(InputError, match=r"catch\.csv.*at most 20 MB"):
        crabjax.load(folder)
    with zipfile.ZipFile(
        tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        for number in range(11):
            archive.writestr(f"{number}.csv", bytes(bundle.LARGEST_FILE))
    with pytest.raises(InputError, match="at most 200 MB"):
        crabjax.load(tmp_path / "large.zip")


def test_a_zip_entry_cannot_leave_its_folder(tmp_path):
    (tmp_path / "inner").mkdir()
    with zipfile.ZipFile(tmp_path / "inner" / "model.zip", "w") as archive:
        archive.writestr("../model.toml", "format_version = 1")
    with pytest.raises(InputError, match="points outside the zip"):
        crabjax.load(tmp_path / "inner" / "model.zip")
    assert [path.name for path in tmp_path.rglob("*")] == ["inner", "model.zip"]
