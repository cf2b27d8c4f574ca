"""What a program can rely on: names, signatures, flags and JSON keys.

At a release, record it with `python -m tests.promises.surface > tests/promises/VERSION.json`.
"""

import dataclasses
import importlib
import inspect
import json
import re
import tempfile
from pathlib import Path

import typer.main

import crabjax
from crabjax.cli.app import app
from tests.cli.running import run

ROOT = Path(__file__).resolve().parents[2]
STOCK = ROOT / "tests" / "store" / "version_1"
EXAMPLES = ROOT / "docs" / "examples"

# Each run, with {model}, {saved} and {out} filled in. Sizes are the least that give every key.
RUNS = {
    "assess": "assess {model} --jitters 2 --peels 1 --chains 2 --draws 200 --rule 6_3",
    "assess tier 4": "assess tanner-tier4 --skip all --chains 2 --draws 200",
    "assess tier 5": "assess pribilof-golden",
    "evaluate": "evaluate {model}",
    "fit": "fit {model}",
    "fit random": "fit {model} --random recruitment --bias-correct",
    "sample": "sample {model} --chains 2 --draws 200",
    "retro": "retro {model} --peels 1",
    "jitter": "jitter {model} --runs 2",
    "profile": "profile {model} --over log_r0 --points 3",
    "residuals": "residuals {model}",
    "reweight": "reweight {model} --iterations 1",
    "hindcast": "hindcast {model} --years 2",
    "sensitivity": "sensitivity {model}",
    "missing-survey": "missing-survey {model} --peels 1",
    "laplace-check": "laplace-check {model} --random recruitment --replicates 10",
    "compare": "compare {saved} {saved}",
    "project": "project {model} --f-ofl 1 --years 2 --replicates 4",
    "mse": "mse {model} --rules 6_3 --years 2 --replicates 2 --workers 1",
    "smooth": "smooth {examples}/my-survey.csv",
    "prepare": "prepare {examples}/raw/prepare.toml --out {out}",
    "models": "models",
    "init": "init st-matthew {out}",
    "convert": "convert {model} {out}",
    "check": "check {model}",
    "simulate": "simulate {model} --out {out}",
}


def documented():
    """The dotted names in the manual's reference, and those of the package itself."""
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    return [*(f"crabjax.{name}" for name in crabjax.__all__), *listed]


def describe(dotted):
    """A callable's arguments, each with its kind and default; and a class's public attributes."""
    module, _, name = dotted.rpartition(".")
    thing = getattr(importlib.import_module(module), name)
    if not inspect.isclass(thing):
        return {"": _arguments(thing)} if callable(thing) else {}
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    inherited = {*dir(tuple), *dir(Exception)}
    names = sorted(n for n in {*dir(thing), *fields} - inherited if not n.startswith("_"))
    members = {n: getattr(thing, n, None) for n in names}
    described = {n: _arguments(m) if callable(m) else [] for n, m in members.items()}
    # Users build these themselves. Results are only ever handed to them.
    return described | ({"": _arguments(thing)} if name == "Situation" else {})


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags():
    """For each command, every spelling of its options and arguments, and whether it is required."""
    return {
        name: {word: option.required for option in command.params for word in option.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }


def json_keys(words, out):
    places = {"model": STOCK / "converted", "saved": STOCK / "assessment", "examples": EXAMPLES}
    done = run(*(word.format(**places, out=out) for word in words.split()), "--json")
    assert done.exit_code in (0, 1), done.stderr
    return sorted(set(_paths(json.loads(done.stdout))))


def _paths(value, above=""):
    if isinstance(value, list):
        for item in value:
            yield from _paths(item, f"{above}[]")
    elif isinstance(value, dict) and above != ".results":  # those are keyed by their paths
        for key, item in value.items():
            yield f"{above}.{key}"
            yield from _paths(item, f"{above}.{key}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        keys = {name: json_keys(words, Path(scratch, name)) for name, words in RUNS.items()}
    surface = {
        "python": {name: describe(name) for name in documented()},
        "flags": flags(),
        "json": {name: {"run": RUNS[name], "keys": found} for name, found in keys.items()},
    }
    parts = (
        f' "{part}": {{\n'
        + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in own.items())
        + "\n }"
        for part, own in surface.items()
    )
    print("{\n" + ",\n".join(parts) + "\n}")
