"""A program written against a release keeps working. The records here are never regenerated."""

import json
from pathlib import Path

import pytest

from tests.promises import surface

RELEASES = {
    file.stem: json.loads(file.read_text()) for file in Path(__file__).parent.glob("*.json")
}
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def released(part):
    return [
        pytest.param(name, record, id=f"{version} {name}")
        for version, whole in sorted(RELEASES.items())
        for name, record in whole[part].items()
    ]


def breaks(then, now):
    """The ways in which a call that suited the arguments `then` may fail with those of `now`."""
    positional = [a for a in then if "POSITIONAL" in a[1]]
    found = [f"{a[0]} has moved or changed" for a in positional if a not in now[: len(positional)]]
    found += ["the order has changed"] * (not found and positional != now[: len(positional)])
    defaults = {name: default for name, _, default in now}
    found += [f"{n} is gone or has another default" for n, _, d in then if defaults.get(n, 0) != d]
    known = {name for name, _, _ in then}
    new = [a for a in now if a[0] not in known and a[1] not in VARIADIC]
    return found + [f"{name} is new and required" for name, _, default in new if default is None]


def test_a_break_is_told_from_an_addition():
    def arguments(function):
        return surface._arguments(function)

    then = arguments(lambda a, b=1, *, c=2: None)
    assert not breaks(then, arguments(lambda a, b=1, d=0, *, e=3, c=2: None))
    for changed in (
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1, *, c=3: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert breaks(then, arguments(changed))


@pytest.mark.parametrize(("name", "then"), released("python"))
def test_a_python_name_takes_the_same_calls(name, then):
    now = surface.describe(name)
    assert set(then) <= set(now)
    assert not [problem for member in then for problem in breaks(then[member], now[member])]


@pytest.mark.parametrize(("command", "then"), released("flags"))
def test_a_command_takes_the_same_flags(command, then):
    now = surface.flags()[command]
    assert set(then) <= set(now)
    assert not [flag for flag, required in now.items() if required and not then.get(flag)]


@pytest.mark.long
@pytest.mark.parametrize(("name", "then"), released("json"))
def test_a_command_prints_the_same_keys(name, then, tmp_path):
    assert not set(then["keys"]) - set(surface.json_keys(then["run"], tmp_path / "out"))
