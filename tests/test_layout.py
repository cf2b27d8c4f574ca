"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import crabjax

PACKAGE = Path(crabjax.__file__).parent
TREES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(file.read_text(encoding="utf-8"))
    )
    for file in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Even inside a function, or only for a type."""
    for node in ast.walk(tree):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            inside = getattr(node, "module", None)
            whole = f"{inside}.{alias.name}" if inside else alias.name
            yield whole if whole in TREES else inside


def test_no_modules_import_one_another_in_a_circle():
    graph = {name: set(imported(tree)) & set(TREES) for name, tree in TREES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # which raises at a circle
    assert order.index("crabjax.inference.problem") < order.index("crabjax.results.fit")


def test_each_file_states_its_job_and_each_folder_can_be_taken_in():
    first_lines = {
        name: (ast.get_docstring(t) or "").partition("\n")[0] for name, t in TREES.items()
    }
    assert [name for name, line in first_lines.items() if not line.endswith(".")] == []
    assert max(Counter(file.parent for file in PACKAGE.rglob("*.py")).values()) <= 15
