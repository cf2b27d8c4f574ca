"""The manual says what the package has. These checks run nothing."""

import re

import pytest
from typer.main import get_command

import crabjax
from crabjax.cli.app import app
from tests.docs.pages import PAGES, ROOT, blocks, text_of

COMMANDS = get_command(app).commands


@pytest.mark.parametrize("page", PAGES)
def test_every_example_is_well_formed_even_if_it_cannot_run(page):
    for block in blocks(page):
        if block.language == "python":
            compile(block.text, page, "exec")
        for (name, *arguments), _ in block.commands():
            if not name.startswith("--") and "--help" not in arguments:
                COMMANDS[name].make_context(name, arguments)


def test_every_public_name_is_in_the_reference():
    guide, reference = text_of("docs/api.md"), text_of("docs/reference.md")
    for name in set(crabjax.__all__) - {"__version__"}:
        assert re.search(rf"`(crabjax\.)?{name}`", guide), name
        assert re.search(rf"(?m)^::: crabjax\.[\w.]+\.{name}$", reference), name


def test_every_page_is_in_the_contents():
    listed = re.findall(r"[\w/-]+\.md", text_of("mkdocs.yml"))
    assert sorted(f"docs/{name}" for name in listed) == PAGES[1:]


def test_the_recipe_shown_is_the_one_that_runs():
    shown = blocks("docs/how-to/prepare-data.md")[0].text
    assert (ROOT / "docs/examples/raw/prepare.toml").read_text().endswith(shown)


def test_the_links_of_the_readme_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", text_of("README.md"))
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {crabjax.__version__}\n" in text_of("CITATION.cff")
