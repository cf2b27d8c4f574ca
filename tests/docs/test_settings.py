"""The reference of settings is what the declarations say, and its examples are real."""

import io
import re
import runpy
import tomllib
from typing import get_args

import pandas as pd
import pytest

import crabjax
from crabjax.model.conventions import FAULTS, HABITS
from crabjax.model.curves import FORMS
from crabjax.model.data_tables import COLUMNS
from crabjax.model.observations import KINDS, Series
from crabjax.model.settings import Settings
from crabjax.model.stock import Model
from crabjax.model.survey.options import SmootherOptions
from crabjax.model.tiers.settings import Tier4Settings, Tier5Settings
from crabjax.preparation.recipe import Recipe
from tests.docs.pages import ROOT, blocks, text_of
from tests.formats.test_native import objective_and_ofl

GENERATOR = runpy.run_path(str(ROOT / "docs/make_settings.py"))
REFERENCE = GENERATOR["Reference"]()
SECTIONS = {
    (page["file"], section["title"]): section
    for page in REFERENCE.pages
    for section in page["section"]
}
SMALL_STOCK = ROOT / "docs/examples/small-stock"


def settings_within(annotation):
    inner = get_args(annotation)
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        yield annotation
        inner = [field.annotation for field in annotation.model_fields.values()]
    for part in inner:
        yield from settings_within(part)


def merged(base, changes, depth):
    """Tables are merged down to `depth`, and replaced below it."""
    if not (depth and isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: merged(base.get(key), new, depth - 1) for key, new in changes.items()}


def example(page, title):
    return tomllib.loads(SECTIONS[page, title]["example"])


def test_the_pages_are_what_the_generator_writes():
    committed = {page.name: text_of(page) for page in ROOT.glob("docs/settings/*")}
    assert committed == REFERENCE.files(), "run: python docs/make_settings.py"


def test_every_setting_has_a_meaning():
    without = [
        f"{kind.__name__}.{name}"
        for kind in GENERATOR["holders"]()
        for name in GENERATOR["settings_of"](kind)
        if not GENERATOR["meaning_and_unit"](kind, name)[0]
    ]
    assert without == []


def test_every_column_has_a_meaning():
    assert not re.findall(r"(?m)^\| `\w+` \|  \|", text_of("docs/settings/data.md"))


def test_the_prose_is_about_settings_that_exist():
    assert set(REFERENCE.text["conventions"]) <= {*FAULTS, *HABITS}
    for kind, (_, section) in REFERENCE.places.items():
        assert set(section.get("defaults", ())) <= set(kind.model_fields), kind
        assert set(section.get("columns", ())) <= set(getattr(kind, "columns", ())), kind
        for name, said in section.get("choices", {}).items():
            assert set(said) <= set(GENERATOR["choices_of"](kind, name)), kind


def test_a_new_form_or_kind_of_data_needs_no_edit_of_the_generator(monkeypatch):
    monkeypatch.setitem(FORMS, "ramp", ("z50", "width?"))
    monkeypatch.setitem(KINDS, "counts", None)  # so that the class below is taken out again
    monkeypatch.setitem(COLUMNS, "counts", {"divers": 2.0})

    class Counts(Series):
        table = "counts"
        depth: float = 12.0
        """How deep they dived. [m]"""

    files = runpy.run_path(str(ROOT / "docs/make_settings.py"))["Reference"]().files()
    assert "| `ramp` |  | `z50`; optionally `width` |" in files["curves.md"]
    assert "| `depth` | How deep they dived. | m | number | `12` |" in files["data.md"]
    assert "| `divers` | `2` |" in files["data.md"]


@pytest.mark.parametrize(("page", "title"), [k for k, one in SECTIONS.items() if "example" in one])
def test_the_example_is_valid(page, title):
    changes = example(page, title)
    if page == "smoother.md":
        SmootherOptions(**changes["smoother"])
    elif page == "preparation.md":
        base = example(page, "Surveys") | example(page, "Fisheries")
        Recipe(**merged(base, changes, 3))
    elif page == "tiers.md":
        tier5 = changes.get("kind") == "tier5"
        base = example(page, "Both tiers") | ({} if tier5 else example(page, "Tier 4"))
        (Tier5Settings if tier5 else Tier4Settings)(**base | changes)
    else:
        crabjax.check(small_stock_with(changes, SECTIONS[page, title]))


@pytest.mark.parametrize("page", ["docs/explanation/values.md", "docs/how-to/random-effects.md"])
def test_the_settings_that_a_guide_shows_are_valid(page):
    stock = {"sexes": ["male", "female"], "tracks_maturity": True, "parameters": {"spike": 1}}
    covariate = SECTIONS["data.md", "Covariates"]
    rows = {**covariate, "rows": covariate["rows"].replace("temperature", "bottom_temperature")}
    for changes in (tomllib.loads(b.text) for b in blocks(page) if b.language == "toml"):
        crabjax.check(small_stock_with(stock | changes, rows if "covariates" in changes else {}))


def test_the_tier_5_model_that_the_guide_shows_is_valid():
    (shown,) = (b.text for b in blocks("docs/how-to/tiers.md") if b.language == "toml")
    Tier5Settings(**tomllib.loads(shown))


def small_stock_with(changes, section):
    settings = tomllib.loads(text_of(SMALL_STOCK / "model.toml"))
    for key, new in changes.items():
        by_name = key in ("parameters", "fleets", *KINDS)
        settings[key] = settings.get(key, {}) | new if by_name else new
    tables = {file.stem: pd.read_csv(file) for file in SMALL_STOCK.glob("*.csv")}
    tables["effort"] = pd.read_csv(io.StringIO(SECTIONS["data.md", "Effort"]["rows"]))
    if "rows" in section:
        name = REFERENCE.kinds[section["of"]].table
        tables[name] = pd.concat([tables.get(name), pd.read_csv(io.StringIO(section["rows"]))])
    return crabjax.build(settings, tables)


def test_the_manual_shows_a_whole_model_and_names_every_setting():
    shown = "\n".join(b.text for b in blocks("docs/tutorial/own-model.md") if b.language == "toml")
    whole = text_of(SMALL_STOCK / "model.toml")
    assert shown.startswith(whole)
    rows = pd.DataFrame({"year": [2001, 2002, 2003], "value": 50.0, "cv": 0.1})
    sizes = rows.drop(columns="cv").assign(series="survey", sample_size=20, size=100)
    tables = {"catch": rows.assign(series="pot"), "indices": rows.assign(series="survey")}
    model = crabjax.build(tomllib.loads(whole), {**tables, "size_compositions": sizes})
    assert (objective_and_ofl(model) > 0).all()

    text = "".join(text_of(page) for page in ROOT.glob("docs/settings/*.md"))
    schemas = [kind.model_fields for kind in settings_within(Model)]
    names = {name for fields in schemas for name in fields} | {*FAULTS, *HABITS}
    names |= {"format_version", "kind", "largest_cv", "origin_version", "start.csv", "par_order"}
    internal = {"sources", "process", "program", "slots", "label", "element", "placeholder"}
    internal |= {"version", "evidence", "possible", "settled", "file", "locate"}
    internal |= {"earlier", "varied", "hash", "call"}
    assert [name for name in names - internal if not re.search(rf"[`\[]{name}\b", text)] == []
